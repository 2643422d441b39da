// A relay and a node as processes, on a small disk, behind links that can fail. All of it is on loopback.
import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { appendFileSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { createInterface } from "node:readline";
import type { Readable } from "node:stream";
import { type ClientConfig, join as joinNode, VoltClient, type VoltContact } from "voltmesh";
import { Link } from "../bench/link.js";
import { memoryMiB } from "../bench/stage.js";

export const cli = resolve("dist/cli/bin.js");
export const built = (name: string): string => resolve(".tools/scripts/soak", name);
export const challenge = "the soak's guest";

/** Node.js with these arguments and a data folder. SQLite follows /proc/PID/root to our own root, so it runs in that namespace. */
export function nodeCommand(args: readonly string[], dataDir: string): [program: string, args: string[]] {
  const [, pid, inside = ""] = /^\/proc\/(\d+)\/root(.*)/.exec(dataDir) ?? [];
  if (!pid) return [process.execPath, [...args, "--data", dataDir]];
  return [
    "nsenter",
    ["--target", pid, "--user", "--mount", "--preserve-credentials", process.execPath, ...args, "--data", inside],
  ];
}

/** One `voltmesh serve`, across its restarts. */
export class Server {
  child!: ChildProcess;
  /** Those that lead to it. */
  readonly links: Link[] = [];
  address = "";
  #exited: Promise<unknown[]> = Promise.resolve([]);
  #isStopping = false;
  #lastLines: string[] = [];

  constructor(
    readonly dataDir: string,
    private readonly clockFile: string,
    private readonly command: readonly string[],
    private readonly onTrouble: (text: string) => void,
    /** A program, with arguments, to run it under. */
    private readonly wrapper: readonly string[] = [],
  ) {
    writeFileSync(clockFile, "0");
  }

  get owner(): ClientConfig {
    return JSON.parse(readFileSync(join(this.dataDir, "owner.json"), "utf8")) as ClientConfig;
  }

  async start(): Promise<void> {
    const args = ["--import", built("preload.js"), ...this.command, "--port", "0", "--json"];
    const [program = "", ...all] = [...this.wrapper, ...nodeCommand(args, this.dataDir).flat()];
    const child = spawn(program, all, {
      env: { SOAK_CLOCK: this.clockFile, PATH: process.env.PATH },
      stdio: ["ignore", "pipe", "pipe"],
    });
    this.#lastLines = [];
    createInterface(child.stderr).on("line", (line) => {
      this.#lastLines = [...this.#lastLines.slice(-24), line];
      if (/"level":(50|60|"error")/.test(line) && !/no space left/i.test(line)) this.onTrouble(`it logged ${line}`);
    });
    this.child = child;
    this.#exited = once(child, "close");
    this.#isStopping = false;
    void this.#exited.then((how) => this.#isStopping || this.#reportEnd("it ended by itself", how));
    const [line] = await Promise.race([once(child.stdout, "data"), this.#exited]);
    if (!Buffer.isBuffer(line)) throw new Error(`a node did not start: ${this.#lastLines.at(-1)}`);
    this.address = this.owner.volt.address ?? "";
    for (const link of this.links) link.target = this.address;
  }

  async stop(signal: "SIGKILL" | "SIGTERM"): Promise<void> {
    this.#isStopping = true;
    this.child?.kill(signal);
    const how = await this.#exited;
    if (signal === "SIGTERM" && how[0] !== 0) this.#reportEnd("SIGTERM did not stop it cleanly", how);
  }

  #reportEnd(what: string, [code, signal]: unknown[]): void {
    this.onTrouble(`${what} (${code ?? signal}):\n${this.#lastLines.join("\n")}`);
  }

  async link(): Promise<Link> {
    this.links.push(await Link.open(this.address));
    return this.links.at(-1) as Link;
  }

  setClock(offsetMs: number): void {
    writeFileSync(this.clockFile, String(offsetMs));
    this.child.kill("SIGUSR2");
  }

  /** Without the store's files, which the system maps in and out as it likes. */
  usage(): { memoryMiB: number; openFiles: number } {
    return { memoryMiB: memoryMiB(this, "RssAnon"), openFiles: readdirSync(`/proc/${this.child.pid}/fd`).length };
  }
}

/** A tmpfs in a mount namespace of its own, which ends with the process that holds it. */
async function smallDisk(at: string, sizeMiB: number): Promise<{ root: string; holder: ChildProcess }> {
  mkdirSync(at);
  const script = `mount -t tmpfs -o size=${sizeMiB}m disk "$0" && echo mounted && cat`;
  const holder = spawn("unshare", ["--map-root-user", "--mount", "sh", "-c", script, at], {
    stdio: ["pipe", "pipe", "ignore"],
  });
  const [said] = await Promise.race([once(holder.stdout as Readable, "data"), once(holder, "close")]);
  if (!Buffer.isBuffer(said))
    throw new Error("the soak needs `unshare`, and the right to mount a tmpfs in a new namespace");
  return { root: `/proc/${holder.pid}/root${at}`, holder };
}

export class Cluster {
  readonly folder = mkdtempSync(join(tmpdir(), "voltmesh-soak-"));
  /** Crashes, errors in a log, and stops that were not clean. */
  readonly troubles: string[] = [];
  relay!: Server;
  node!: Server;
  /** Each direct, and through the relay. */
  owners: VoltClient[] = [];
  ownerConfigs: ClientConfig[] = [];
  guests: VoltClient[] = [];
  guest!: ClientConfig;
  /** Those that lead to neither server. */
  readonly otherLinks: Link[] = [];
  #disk = "";
  readonly #closers: (() => unknown)[] = [];

  async open(diskMiB: number, plant: string | undefined): Promise<void> {
    const { root, holder } = await smallDisk(join(this.folder, "disk"), diskMiB);
    this.#disk = root;
    this.#closers.push(() => holder.stdin?.end());
    // The relay's own port is new at each start, and its fleet needs an address that lasts.
    const uplink = await Link.open("");
    const relayFlags = ["--relay-open", "--http-port", "0", "--advertise", uplink.address];
    this.relay = await this.serve(join(this.folder, "relay"), [cli, "serve", ...relayFlags], uplink);
    const { id, ca_pem } = this.relay.owner.volt;
    const viaFile = join(this.folder, "via.json");
    writeFileSync(viaFile, JSON.stringify({ id, ca_pem, address: uplink.address }));
    const program = plant ? [built("planted.js"), plant] : [cli];
    this.node = await this.serve(join(root, "node"), [
      ...program,
      "serve",
      "--via",
      viaFile,
      "--challenge",
      challenge,
      "--enable-terminal",
    ]);

    const { owner } = this.node;
    const ways: VoltContact[] = [
      { ...owner.volt, address: (await this.node.link()).address },
      { ...owner.volt, address: "", relay: { ca_pem, address: (await this.relay.link()).address } },
    ];
    this.guest = (await joinNode({ client_name: "guest", volt: owner.volt }, { code: challenge })).config;
    this.ownerConfigs = ways.map((volt) => ({ ...owner, volt }));
    this.owners = this.ownerConfigs.map((config) => this.client(config));
    this.guests = ways.map((volt) => this.client({ ...this.guest, volt }));
  }

  async serve(dataDir: string, command: readonly string[], ...links: Link[]): Promise<Server> {
    const name = dataDir.split("/").at(-1);
    const server = new Server(dataDir, join(this.folder, `${name}.clock`), command, (text) =>
      this.troubles.push(`${name}: ${text}`),
    );
    server.links.push(...links);
    this.#closers.push(async () => {
      await server.stop("SIGKILL");
      for (const link of server.links) link.close();
    });
    await server.start();
    return server;
  }

  client(config: ClientConfig, changes: Partial<VoltContact> = {}): VoltClient {
    const client = new VoltClient({ ...config, volt: { ...config.volt, ...changes } });
    this.#closers.push(() => client.close());
    return client;
  }

  onClose(close: () => unknown): void {
    this.#closers.push(close);
  }

  /** Returns the way to free it again. */
  fillDisk(): () => void {
    const path = join(this.#disk, "filler");
    const piece = Buffer.alloc(4 * 2 ** 20);
    try {
      for (;;) appendFileSync(path, piece);
    } catch {
      return () => rmSync(path, { force: true });
    }
  }

  async close(): Promise<void> {
    for (const close of this.#closers.splice(0).reverse()) await close();
    rmSync(this.folder, { recursive: true, force: true });
  }
}
