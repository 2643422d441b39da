// The command line moving one large file and many small ones, beside rsync. docs/performance.md has the method.
import { execFile } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { appendFileSync, mkdirSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { memoryMiB, onStage, type Stage, timedMs } from "./stage.js";

interface Result {
  readonly work: string;
  readonly seconds: number;
  /** rsync's time over ours, in the same run. */
  readonly ratio: number;
  readonly growthMiB: number;
  readonly met: boolean;
}

type Times = Record<"up" | "down" | "again", number>;

const MiB = 1024 * 1024;
const largeBytes = 2048 * MiB;
const maxGrowthMiB = 100;
const results: Result[] = [];
const env = { ...process.env, no_proxy: "*", RSYNC_PROXY: "", NODE_EXTRA_CA_CERTS: "" };
const run = (program: string, ...args: string[]): Promise<unknown> =>
  promisify(execFile)(program, args, { env, timeout: 10 * 60_000 });

process.env.no_proxy = "*";

async function requireSame(source: string, copy: string): Promise<void> {
  await run("diff", "--recursive", "--no-dereference", "--brief", source, copy);
  rmSync(copy, { recursive: true });
}

async function rsync(stage: Stage, source: string): Promise<Times> {
  const folder = stage.newPath();
  const settings = stage.newPath();
  const copy = stage.newPath();
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), "close");
  mkdirSync(folder);
  const user = process.getuid?.() === 0 ? "uid = 0\ngid = 0\n" : "";
  writeFileSync(settings, `use chroot = no\nmunge symlinks = no\n${user}[to]\npath = ${folder}\nread only = no\n`);
  stage.launch("rsync", ["--daemon", "--no-detach", "--address=127.0.0.1", `--port=${port}`, `--config=${settings}`]);
  const remote = `rsync://127.0.0.1:${port}/to/`;
  for (let tries = 0; tries < 50 && !(await run("rsync", remote).catch(() => sleep(100))); tries++);
  const copies = (from: string, to: string): Promise<number> => timedMs(() => run("rsync", "-a", "--fsync", from, to));
  const up = await copies(`${source}/`, remote);
  const down = await copies(remote, copy);
  await requireSame(source, copy);
  return { up, down, again: await copies(`${source}/`, remote) };
}

async function voltmesh(stage: Stage, source: string, way: string, peer: Times, isLarge: boolean): Promise<void> {
  const relay = way === "relayed" ? await stage.serve(["--relay-open"]) : undefined;
  const contact = relay && { id: relay.owner.volt.id, ca_pem: relay.owner.volt.ca_pem, address: relay.address };
  const node = await stage.serve([], contact ? [contact] : []);
  const config = stage.newPath();
  const copy = stage.newPath();
  const disk = stage.newPath();
  writeFileSync(config, JSON.stringify({ ...node.owner, volt: { ...node.owner.volt, relay: contact } }), {
    mode: 0o600,
  });
  const cli = (...args: string[]): Promise<unknown> => run(process.execPath, "dist/cli/bin.js", "-c", config, ...args);
  mkdirSync(disk);
  await (way === "linked" ? cli("link", "to", disk) : cli("settings", `encrypt_file_store=${way === "encrypted"}`));
  const before = memoryMiB(node, "VmRSS");

  async function measure(step: keyof Times, ...args: string[]): Promise<void> {
    const ms = await timedMs(() => cli("sync", ...args));
    const work = `${isLarge ? "2 GiB" : "node_modules"}, ${way}, ${step}`;
    // The kernel's own high-water mark, which no sampling can miss.
    const growthMiB = memoryMiB(node, "VmHWM") - before;
    const met = !isLarge || growthMiB < maxGrowthMiB;
    results.push({ work, seconds: ms / 1000, ratio: peer[step] / ms, growthMiB, met });
    const figures = `${(ms / 1000).toFixed(1).padStart(6)} s  ${(peer[step] / ms).toFixed(2)}× rsync`;
    console.error(`${work.padEnd(32)}${figures}  +${growthMiB.toFixed(0)} MiB  ${met ? "" : "MISSED"}`);
  }
  await measure("up", source, "to");
  await measure("down", "--pull", "to", copy);
  await requireSame(source, copy);
  if (!isLarge) await measure("again", source, "to");
}

async function compare(source: string, ways: readonly string[], isLarge: boolean): Promise<void> {
  const peer = await onStage((stage) => rsync(stage, source));
  const times = Object.entries(peer).map(([step, ms]) => `${step} ${(ms / 1000).toFixed(1)} s`);
  console.error(`rsync, ${readdirSync(source, { recursive: true }).length} entries: ${times.join(", ")}`);
  for (const way of ways) await onStage((stage) => voltmesh(stage, source, way, peer, isLarge));
}

await onStage(async (stage) => {
  const folder = stage.newPath();
  mkdirSync(folder);
  for (let bytes = 0; bytes < largeBytes; bytes += 16 * MiB)
    appendFileSync(join(folder, "large"), randomBytes(16 * MiB));
  await compare(folder, ["stored", "encrypted", "linked", "relayed"], true);
});
await compare("node_modules", ["stored"], false);
if (process.argv.includes("--json")) console.log(JSON.stringify(results));
process.exitCode = results.every(({ met }) => met) ? 0 : 1;
