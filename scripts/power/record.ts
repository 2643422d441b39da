import { randomBytes } from "node:crypto";
import { mkdirSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { type ClientConfig, join as joinNode, MeshAPI, VoltAPI, VoltClient, WireAPI, WireAttribute } from "voltmesh";
import { Clients } from "../soak/clients.js";
import { challenge } from "../soak/cluster.js";
import { History } from "../soak/history.js";
import { patiently } from "../soak/read-back.js";
import { built, cli, Server } from "../soak/server.js";
import { createSubjects } from "../soak/subjects.js";
import { type Event, readTrace, strace } from "./trace.js";

/** How long the trace was at a time. */
export interface Sample {
  readonly timeMs: number;
  readonly offset: number;
}

export interface Recording {
  readonly dataDir: string;
  readonly events: readonly Event[];
  readonly samples: readonly Sample[];
  readonly history: History;
  readonly clients: Clients;
  readonly guest: ClientConfig;
  /** From when on there is something to read back. */
  readonly readyMs: number;
}

export interface RecordOptions {
  readonly seed: string;
  /** How many acknowledged writes each of the three parts has. */
  readonly writes: number;
  /** A fault of planted.ts. */
  readonly plant?: string | undefined;
}

/** Records a node from its first start, under the soak's clients: as it is, after a restart, and with encrypt_store. */
export async function record(folder: string, { seed, writes, plant }: RecordOptions): Promise<Recording> {
  const dataDir = join(folder, "node");
  const tracePath = join(folder, "trace");
  const history = new History();
  const samples: Sample[] = [];
  const command = [...(plant ? [built("planted.js"), plant] : [cli]), "serve", "--challenge", challenge];
  const node = new Server(
    dataDir,
    join(folder, "clock"),
    command,
    (text) => history.surprises.push(text),
    strace(tracePath),
  );
  const closers: (() => unknown)[] = [() => node.stop("SIGTERM")];
  mkdirSync(dataDir, { mode: 0o700 });
  writeFileSync(tracePath, "");
  const sampler = setInterval(() => samples.push({ timeMs: performance.now(), offset: statSync(tracePath).size }), 1);

  async function run(): Promise<Pick<Recording, "clients" | "guest" | "readyMs">> {
    await node.start();
    const link = await node.link();
    const volt = { ...node.owner.volt, address: link.address };
    const { config: guest } = await joinNode({ client_name: "guest", volt }, { code: challenge });
    const owner = new VoltClient({ ...node.owner, volt });
    const guestClient = new VoltClient({ ...guest, volt });
    const clients = new Clients({ owners: [owner], guests: [guestClient], guest }, history, join(folder, "backup"));
    closers.push(
      () => link.close(),
      () => owner.close(),
      () => guestClient.close(),
      () => clients.stop(),
    );
    await createSubjects(owner);
    const readyMs = performance.now();
    await addBulk(owner, clients, history);
    clients.start(seed, 10_000);
    const acknowledged = (): number => history.writes.filter(({ endMs }) => Number.isFinite(endMs)).length;
    for (const part of [1, 2, 3]) {
      if (part === 2) await node.stop("SIGTERM").then(() => node.start());
      if (part === 3) await owner.service(VoltAPI).saveParameters({ parameters: { encryptStore: true } });
      for (const untilMs = performance.now() + 120_000; acknowledged() < part * writes; await sleep(20))
        if (performance.now() > untilMs) throw new Error(`the node takes no writes: ${history.surprises}`);
    }
    await patiently(async () => !(await owner.service(MeshAPI).getStatus({})).storage?.converting);
    return { clients, guest, readyMs };
  }

  const ran = await run().finally(async () => {
    for (const close of closers.reverse()) await close();
    clearInterval(sampler);
  });
  return { ...ran, dataDir, history, samples, events: await readTrace(tracePath, dataDir) };
}

/** Enough to make LevelDB begin new logs, and compact. */
async function addBulk(owner: VoltClient, clients: Clients, history: History): Promise<void> {
  const attribute = [
    { attributeId: WireAttribute.maxMessages, value: [{ value: { case: "integer", value: 4n } as const }] },
  ];
  await owner
    .service(WireAPI)
    .saveWire({ create: true, persist: true, resource: { id: "bulk", name: "bulk", attribute } });
  const publish = async (): Promise<void> => {
    const publisher = await owner.wires.publisher("bulk");
    await publisher.publish(randomBytes(500_000));
    await publisher.close();
  };
  clients.add(() => history.attempt("a large message", publish), "bulk", 100);
}
