// Messages of 128 bytes, each of which begins with its number, against NATS.
import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { jetstream, jetstreamManager } from "@nats-io/jetstream";
import { connect, type NatsConnection } from "@nats-io/transport-node";
import { type VoltClient, WireAPI } from "voltmesh";
import { median, type Stage, timedMs } from "../stage.js";
import { natsServer, output } from "./peers.js";
import { check, inFlight, perSecond, type Size, type Workload } from "./workload.js";

const liveCount = 2_000_000;
const storedCount = 1_000_000;
const noise = randomBytes(1 << 16);

export function numbered(number: number): Buffer {
  const at = (number * 131) % (noise.length - 128);
  const message = Buffer.allocUnsafe(128);
  noise.copy(message, 0, at, at + 128);
  message.writeUInt32BE(number);
  return message;
}

/** Checks that messages come in order, and tells when so many have. */
export class Counter {
  #next = 0;
  #count = 0;
  #done = (): void => {};

  expect(count: number): Promise<void> {
    this.#next = 0;
    this.#count = count;
    return new Promise((resolve) => {
      this.#done = resolve;
    });
  }

  /** `at` is where its 128 bytes begin. */
  take(message: Uint8Array, at = 0): void {
    check(message.length === at + 128 && Buffer.prototype.readUInt32BE.call(message, at) === this.#next, "a message");
    if (++this.#next === this.#count) this.#done();
  }
}

export async function newWire(client: VoltClient, persist = false): Promise<string> {
  return (
    (await client.service(WireAPI).saveWire({ create: true, persist, resource: { name: "wire" } })).resource?.id ?? ""
  );
}

function liveRound(
  size: Size,
  counter: Counter,
  publish: (count: number) => Promise<unknown>,
): () => Promise<Record<string, number>> {
  const deliver = (count: number) => (): Promise<unknown> => Promise.all([counter.expect(count), publish(count)]);
  return async () => ({
    rate: await perSecond(size(liveCount), deliver(size(liveCount))),
    latency: await median(size(2000), () => timedMs(deliver(1))),
  });
}

async function natsClient(stage: Stage, server: Awaited<ReturnType<typeof natsServer>>): Promise<NatsConnection> {
  const connection = await connect(server);
  stage.onClose(() => connection.close());
  return connection;
}

export const live: Workload = {
  peer: "NATS with nats.js",
  rows: {
    rate: { work: "The same", unit: "/s", must: 1 },
    latency: { work: "The same, latency when idle", unit: "ms", must: 4, ceiling: true },
  },
  async ours(stage, size) {
    const { owner } = await stage.serve([]);
    const counter = new Counter();
    const wire = await newWire(stage.client(owner));
    const subscription = await stage.client(owner).wires.subscribe(wire);
    const publisher = await stage.client(owner).wires.publisher(wire);
    async function read(): Promise<void> {
      for await (const message of subscription) counter.take(message);
    }
    const reading = read();
    stage.onClose(() => Promise.all([subscription.stop(), reading]));
    return liveRound(size, counter, async (count) => {
      for (let number = 0; number < count; number++) await publisher.publish(numbered(number));
    });
  },
  async theirs(stage, size) {
    const server = await natsServer(stage);
    const counter = new Counter();
    const subscriber = await natsClient(stage, server);
    const publisher = await natsClient(stage, server);
    subscriber.subscribe("wire", { callback: (_error, { data }) => counter.take(data) });
    await subscriber.flush();
    return liveRound(size, counter, async (count) => {
      for (let number = 0; number < count; number++) {
        publisher.publish("wire", numbered(number));
        // It has no back-pressure, and would drop the subscriber.
        if (number % 5000 === 4999) await publisher.flush();
      }
    });
  },
};

export const stored: Workload = {
  peer: "JetStream with nats.js",
  rows: { rate: { work: "The same", unit: "/s", must: 5 } },
  async ours(stage, size) {
    const client = stage.client((await stage.serve([])).owner);
    const count = size(storedCount);
    const producer = await client.wires.producer(await newWire(client, true));
    return async () => {
      const before = producer.lastSequence;
      const rate = await perSecond(count, async () => {
        for (let number = 0; number < count; number++) await producer.send(numbered(number));
        await producer.flush();
      });
      check(producer.lastSequence === before + count, "the last sequence number");
      return { rate };
    };
  },
  async theirs(stage, size) {
    const connection = await natsClient(stage, await natsServer(stage));
    const count = size(100_000);
    const { streams } = await jetstreamManager(connection);
    const client = jetstream(connection);
    await streams.add({ name: "wire", subjects: ["wire"], storage: "file" });
    const last = async (): Promise<number> => (await streams.info("wire")).state.last_seq;
    return async () => {
      const before = await last();
      const rate = await perSecond(count, () =>
        inFlight(1024, count, (number) => client.publish("wire", numbered(number))),
      );
      check((await last()) === before + count, "the last sequence number");
      return { rate };
    };
  },
};

/** The arguments of `nats bench` that reach a new server. */
async function natsBench(stage: Stage, count: number): Promise<(...command: string[]) => string[]> {
  const { servers, tls } = await natsServer(stage);
  const server = ["--no-context", "--server", `tls://${servers}`, "--tlsca", tls.caFile];
  return (...command) => [
    ...server,
    "bench",
    ...command,
    "wire",
    "--msgs",
    `${count}`,
    "--size",
    "128B",
    "--no-progress",
  ];
}

function rateIn(report: string): { rate: number } {
  const rate = Number(/stats: ([\d,]+) msgs\/sec/.exec(report)?.[1]?.replaceAll(",", ""));
  check(rate > 0, report);
  return { rate };
}

export const liveGo: Workload = {
  peer: "NATS with `nats bench`",
  rows: { rate: { work: "Live wire, one to one", unit: "/s", must: 1.3 } },
  ours: live.ours,

  async theirs(stage, size) {
    const argsFor = await natsBench(stage, size(liveCount));
    return async () => {
      const subscribing = output("nats", ...argsFor("sub"));
      // It times from its first message on.
      await sleep(500);
      return rateIn((await Promise.all([subscribing, output("nats", ...argsFor("pub"))]))[0]);
    };
  },
};

export const storedGo: Workload = {
  peer: "JetStream with `nats bench`",
  rows: { rate: { work: "Persistent wire, synced", unit: "/s", must: 2.5 } },
  ours: stored.ours,

  async theirs(stage, size) {
    const argsFor = await natsBench(stage, size(storedCount));
    // Of batches from 500 to 10,000 and windows from 1 to 4, this was the fastest.
    const flags = ["--create", "--purge", "--batch", "500", "--max-outstanding-acks", "4"];
    return async () => rateIn(await output("nats", ...argsFor("js", "pub", "fast"), ...flags));
  },
};
