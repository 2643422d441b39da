// The processes, links and clients of a benchmark, all on loopback, and all ended by `close`.

import { type ChildProcess, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Readable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { type ClientConfig, type GetStatusResponse, MeshAPI, type RelayContact, VoltAPI, VoltClient } from "voltmesh";
import { withRetry } from "#built/client/retry-policy.js";
import { Link } from "./link.js";

export interface Process {
  readonly child: ChildProcess;
  readonly owner: ClientConfig;
  readonly address: string;
  readonly args: readonly string[];
  readonly dataDir: string;
  /** How long it took until it said that it takes calls. */
  readonly startedMs: number;
}

export class Stage {
  readonly #folder = mkdtempSync(join(tmpdir(), "voltmesh-bench-"));
  readonly #closers: (() => unknown)[] = [];
  #names = 0;

  /** With `encrypts`, each node gets encrypt_store. */
  constructor(private readonly encrypts = false) {}

  /** `voltmesh serve` in a process of its own, once it is attached to each of its relays. */
  serve(flags: readonly string[], relays: readonly RelayContact[] = []): Promise<Process> {
    const dataDir = this.newPath();
    const via = relays.flatMap((relay) => {
      const path = this.newPath();
      writeFileSync(path, JSON.stringify(relay));
      return ["--via", path];
    });
    return this.#start(dataDir, [
      "dist/cli/bin.js",
      "serve",
      "--data",
      dataDir,
      "--port",
      "0",
      "--json",
      ...flags,
      ...via,
    ]);
  }

  async restart({ child, dataDir, args }: Process, flags: readonly string[] = []): Promise<Process> {
    child.kill();
    await once(child, "exit");
    return this.#start(dataDir, [...args, ...flags]);
  }

  onClose(close: () => unknown): void {
    this.#closers.push(close);
  }

  /** Another program, which ends with the stage. */
  launch(program: string, args: readonly string[]): ChildProcess {
    const child = spawn(program, args, { stdio: ["ignore", "pipe", "ignore"] });
    const exited = once(child, "exit");
    this.#closers.push(() => child.kill("SIGKILL") && exited);
    return child;
  }

  async #start(dataDir: string, args: readonly string[]): Promise<Process> {
    const startMs = performance.now();
    const child = this.launch(process.execPath, args);
    await once(child.stdout as Readable, "data", { signal: AbortSignal.timeout(30_000) });
    const startedMs = performance.now() - startMs;
    const owner = JSON.parse(readFileSync(join(dataDir, "owner.json"), "utf8")) as ClientConfig;
    const api = this.client(owner).service(MeshAPI);
    const signal = AbortSignal.timeout(30_000);
    if (this.encrypts)
      await this.client(owner)
        .service(VoltAPI)
        .saveParameters({ parameters: { encryptStore: true } });
    const isReady = ({ uplinks, storage }: GetStatusResponse): boolean =>
      uplinks.every(({ connection }) => connection?.connected) && !storage?.converting;
    // Among thousands of returning nodes, this caller too can be turned away.
    const status = (): Promise<GetStatusResponse> =>
      withRetry({ retryMs: 30_000, signal }, () => api.getStatus({}, { signal }));
    while (!isReady(await status())) await sleep(50);
    return { child, owner, args, dataDir, startedMs, address: owner.volt.address ?? "" };
  }

  /** The address of a link to `address`. */
  async behind(address: string, roundTripMs: number): Promise<string> {
    return (await this.link(address, roundTripMs)).address;
  }

  async link(address: string, roundTripMs = 0): Promise<Link> {
    const link = await Link.open(address, { roundTripMs });
    this.#closers.push(() => link.close());
    return link;
  }

  /** A relay's contact, at the far end of a link. */
  async contactOf({ owner, address }: Process, roundTripMs: number, cost = 0): Promise<RelayContact> {
    return { id: owner.volt.id, ca_pem: owner.volt.ca_pem, address: await this.behind(address, roundTripMs), cost };
  }

  client(config: ClientConfig, changes: Partial<ClientConfig["volt"]> = {}): VoltClient {
    const client = new VoltClient({ ...config, volt: { ...config.volt, ...changes } });
    this.#closers.push(() => client.close());
    return client;
  }

  async close(): Promise<void> {
    for (const close of this.#closers.reverse()) await close();
    rmSync(this.#folder, { recursive: true, force: true });
  }

  newPath(): string {
    return join(this.#folder, String(this.#names++));
  }
}

export async function onStage<T>(work: (stage: Stage) => Promise<T>, encrypts = false): Promise<T> {
  const stage = new Stage(encrypts);
  return work(stage).finally(() => stage.close());
}

export function residentMiB({ child }: Process): number {
  return Number(execFileSync("ps", ["-o", "rss=", "-p", String(child.pid)])) / 1024;
}

/** One of Linux's figures for a process. */
export function memoryMiB({ child }: Pick<Process, "child">, figure: "VmRSS" | "VmHWM" | "RssAnon"): number {
  const line = readFileSync(`/proc/${child.pid}/status`, "utf8").split(`${figure}:`)[1];
  return Number.parseInt(line ?? "", 10) / 1024;
}

/** The processor time of all its threads so far. Linux counts it in hundredths of a second. */
export function cpuSeconds({ child }: Pick<Process, "child">): number {
  const fields = readFileSync(`/proc/${child.pid}/stat`, "utf8").split(") ").at(-1)?.split(" ") ?? [];
  return (Number(fields[11]) + Number(fields[12])) / 100;
}

export async function timedMs(work: () => Promise<unknown>): Promise<number> {
  const startMs = performance.now();
  await work();
  return performance.now() - startMs;
}

export async function median(runs: number, measure: () => Promise<number>): Promise<number> {
  const values: number[] = [];
  for (let run = 0; run < runs; run++) values.push(await measure());
  return values.sort((a, b) => a - b)[runs >> 1] as number;
}
