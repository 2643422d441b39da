// NATS servers with JetStream on loopback, for the pool's tests and its benchmark.

import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { freePort } from "./ports.js";

export class NatsServer {
  child!: ChildProcess;
  #exited: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly program: string,
    readonly configPath: string,
    readonly port: number,
    readonly name: string,
    readonly storeDir: string,
  ) {}

  get url(): string {
    return `nats://127.0.0.1:${this.port}`;
  }

  /** Resolves when it takes clients. */
  start(): Promise<void> {
    const child = spawn(this.program, ["--config", this.configPath], { stdio: ["ignore", "ignore", "pipe"] });
    this.child = child;
    this.#exited = once(child, "close");
    return new Promise((resolve, reject) => {
      let last = "";
      createInterface(child.stderr).on("line", (line) => {
        last = line;
        if (line.includes("Server is ready")) resolve();
      });
      this.#exited.then(() => reject(new Error(`nats-server ended: ${last}`)), reject);
    });
  }

  async kill(): Promise<void> {
    this.child?.kill("SIGKILL");
    await this.#exited;
  }
}

export class NatsCluster {
  readonly servers: NatsServer[] = [];
  readonly #folder = mkdtempSync(join(tmpdir(), "voltmesh-nats-"));

  /** One server stands alone. `config` is added to each one's own, and `jetstream` to that block. */
  async start(program: string, size: number, config = "", jetstream = ""): Promise<this> {
    const ports = await Promise.all(Array.from({ length: 2 * size }, freePort));
    const routes = ports.slice(size).map((port) => `nats://127.0.0.1:${port}`);
    for (const [index, port] of ports.slice(0, size).entries()) {
      const name = `server-${index}`;
      const path = join(this.#folder, `${index}.conf`);
      const lines = [
        `server_name: ${name}`,
        `listen: 127.0.0.1:${port}`,
        `jetstream { store_dir: ${JSON.stringify(join(this.#folder, name))}\n${jetstream} }`,
        size > 1 ? `cluster { name: pool, listen: 127.0.0.1:${ports[size + index]}, routes: [${routes}] }` : "",
        config,
      ];
      writeFileSync(path, lines.join("\n"));
      this.servers.push(new NatsServer(program, path, port, name, join(this.#folder, name)));
    }
    await Promise.all(this.servers.map((server) => server.start()));
    return this;
  }

  async close(): Promise<void> {
    await Promise.all(this.servers.map((server) => server.kill()));
    rmSync(this.#folder, { recursive: true, force: true });
  }
}
