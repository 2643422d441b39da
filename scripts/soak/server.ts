import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { basename, join, resolve } from "node:path";
import { createInterface } from "node:readline";
import type { ClientConfig } from "voltmesh";
import { Link } from "../bench/link.js";
import { memoryMiB } from "../bench/stage.js";

export const cli = resolve("dist/cli/bin.js");
export const built = (name: string): string => resolve(".tools/scripts/soak", name);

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

  get name(): string {
    return basename(this.dataDir);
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
