// A node on a small disk, its relay and a pool, as processes behind links that can fail. All of it is on loopback.
import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { appendFileSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import type { Readable } from "node:stream";
import { type ClientConfig, join as joinNode, type RelayContact, VoltClient, type VoltContact } from "voltmesh";
import { createPoolKey } from "voltmesh/node";
import { Link } from "../bench/link.js";
import { NatsCluster, type NatsServer } from "../bench/nats-cluster.js";
import { built, cli, Server } from "./server.js";

export const challenge = "the soak's guest";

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

function contactOf({ owner: { volt } }: Server, { address }: Link): RelayContact {
  return { id: volt.id, ca_pem: volt.ca_pem, address };
}

export class Cluster {
  readonly folder = mkdtempSync(join(tmpdir(), "voltmesh-soak-"));
  /** Crashes, errors in a log, and stops that were not clean. */
  readonly troubles: string[] = [];
  relay!: Server;
  node!: Server;
  /** A run with a planted fault has no pool. */
  readonly members: Server[] = [];
  nats!: NatsServer;
  /** Each direct, through the relay, and through the pool. */
  owners: VoltClient[] = [];
  ownerConfigs: ClientConfig[] = [];
  guests: VoltClient[] = [];
  guest!: ClientConfig;
  /** Those that lead to no node. */
  readonly otherLinks: Link[] = [];
  #disk = "";
  readonly #closers: (() => unknown)[] = [];

  async open(diskMiB: number, plant: string | undefined): Promise<void> {
    const { root, holder } = await smallDisk(join(this.folder, "disk"), diskMiB);
    this.#disk = root;
    this.#closers.push(() => holder.stdin?.end());
    this.relay = await this.#serveRelay("relay", ["--http-port", "0"]);
    if (!plant) await this.#openPool();
    const via = [this.relay, ...this.members.slice(0, 1)].flatMap((relay, index) => {
      const path = join(this.folder, `via-${index}.json`);
      writeFileSync(path, JSON.stringify(contactOf(relay, relay.links[0] as Link)));
      return ["--via", path];
    });
    const program = plant ? [built("planted.js"), plant] : [cli];
    const flags = [...via, "--challenge", challenge, "--enable-terminal"];
    this.node = await this.serve(join(root, "node"), [...program, "serve", ...flags]);

    const { owner } = this.node;
    const ways: VoltContact[] = [{ ...owner.volt, address: (await this.node.link()).address }];
    // The node begins on one member and its callers on the other, so that tunnels cross NATS.
    for (const relay of [this.relay, ...this.members.slice(1)])
      ways.push({ ...owner.volt, address: "", relay: contactOf(relay, await relay.link()) });
    this.guest = (await joinNode({ client_name: "guest", volt: owner.volt }, { code: challenge })).config;
    this.ownerConfigs = ways.map((volt) => ({ ...owner, volt }));
    this.owners = this.ownerConfigs.map((config) => this.client(config));
    this.guests = ways.map((volt) => this.client({ ...this.guest, volt }));
  }

  get servers(): Server[] {
    return [this.node, this.relay, ...this.members];
  }

  /** Its own port is new at each start, so it advertises a link. */
  async #serveRelay(name: string, flags: readonly string[]): Promise<Server> {
    const link = await Link.open("");
    const command = [cli, "serve", "--relay-open", "--advertise", link.address, ...flags];
    return this.serve(join(this.folder, name), command, link);
  }

  async #openPool(): Promise<void> {
    const nats = new NatsCluster();
    this.#closers.push(() => nats.close());
    this.nats = (await nats.start("nats-server", 1)).servers[0] as NatsServer;
    const keyFile = join(this.folder, "pool.key");
    writeFileSync(keyFile, await createPoolKey());
    for (const name of ["member-a", "member-b"])
      this.members.push(await this.#serveRelay(name, ["--pool", this.nats.url, "--pool-key", keyFile]));
  }

  async serve(dataDir: string, command: readonly string[], ...links: Link[]): Promise<Server> {
    const name = basename(dataDir);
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
