// Whether a long wire costs more to start reading than a short one. docs/performance.md has the method.
import { randomBytes, randomInt } from "node:crypto";
import { type Place, type VoltClient, WireAPI, type WireMessage } from "voltmesh";
import { median, memoryMiB, onStage, type Process, type Stage, timedMs } from "./stage.js";

type Figures = Record<"bySequenceMs" | "byTimeMs" | "privateMiB" | "residentMiB", number>;

interface Subject {
  readonly messages: number;
  readonly node: Process;
  readonly client: VoltClient;
  readonly perSecond: number;
}

const sizes = [100_000, 1_000_000, 10_000_000];
const payloadBytes = 128;
const rounds = 9;
const readsPerRound = 41;
const maxRatio = 1.5;

process.env.no_proxy = "*";
setTimeout(() => {
  throw new Error("the benchmark took more than 15 minutes");
}, 15 * 60_000).unref();

/** A node with so many messages. Each begins with its number, and the rest does not compress. */
async function filled(stage: Stage, messages: number): Promise<Subject> {
  const first = await stage.serve([]);
  const client = stage.client(first.owner);
  await client.service(WireAPI).saveWire({ create: true, persist: true, resource: { name: "wire", alias: ["wire"] } });
  const producer = await client.wires.producer("@wire");
  const noise = randomBytes(1 << 20);
  const ms = await timedMs(async () => {
    for (let number = 1; number <= messages; number++) {
      const at = (number * payloadBytes) % noise.length;
      noise.writeUInt32BE(number, at);
      await producer.send(noise.subarray(at, at + payloadBytes));
    }
    await producer.close();
  });
  return { messages, node: first, client, perSecond: (1000 * messages) / ms };
}

async function firstFrom({ client }: Subject, from: Place): Promise<WireMessage> {
  for await (const message of await client.wires.consumer("@wire", { from, limit: 1 })) {
    if (BigInt(Buffer.from(message.payload).readUInt32BE()) === message.sequence) return message;
  }
  throw new Error("a message is missing, or is not the one that was sent");
}

async function round(subject: Subject): Promise<[bySequenceMs: number, byTimeMs: number]> {
  const bySequence = async (): Promise<void> => {
    const sequence = randomInt(1, subject.messages + 1);
    if ((await firstFrom(subject, sequence)).sequence !== BigInt(sequence))
      throw new Error("it began at another number");
  };
  const first = await firstFrom(subject, "start");
  const last = await firstFrom(subject, subject.messages);
  const byTime = async (): Promise<void> => {
    const timeMs = randomInt(Number(first.time), Number(last.time) + 1);
    if ((await firstFrom(subject, new Date(timeMs))).time < timeMs) throw new Error("it began too early");
  };
  return [await median(readsPerRound, () => timedMs(bySequence)), await median(readsPerRound, () => timedMs(byTime))];
}

const results = await onStage(async (stage) => {
  const subjects: Subject[] = [];
  for (const size of sizes) subjects.push(await filled(stage, size));
  // Afresh and together, since a process that has been idle for longer has given more memory back.
  for (const [index, subject] of subjects.entries()) {
    const node = await stage.restart(subject.node);
    subjects[index] = { ...subject, node, client: stage.client(node.owner) };
  }
  // In turns, so that whatever else the machine does falls on all alike.
  const times = subjects.map((): [number, number][] => []);
  for (let turn = 0; turn < rounds; turn++)
    for (const [index, subject] of subjects.entries()) times[index]?.push(await round(subject));
  return subjects.map(({ messages, node, perSecond }, index) => {
    const middle = (which: 0 | 1): number =>
      (times[index] ?? []).map((pair) => pair[which]).sort((a, b) => a - b)[rounds >> 1] as number;
    const figures: Figures = {
      bySequenceMs: middle(0),
      byTimeMs: middle(1),
      privateMiB: memoryMiB(node, "RssAnon"),
      residentMiB: memoryMiB(node, "VmRSS"),
    };
    return { messages, perSecond, figures };
  });
});

const base = results[0]?.figures as Figures;
let met = true;
for (const { messages, perSecond, figures } of results) {
  const names = Object.keys(figures) as (keyof Figures)[];
  const cells = names.map(
    (name) => `${name} ${figures[name].toFixed(2)} (${(figures[name] / base[name]).toFixed(2)}×)`,
  );
  const isFlat = names.every((name) => figures[name] <= maxRatio * base[name]);
  console.error(
    `${String(messages).padStart(9)} messages, stored at ${perSecond.toFixed(0)}/s: ${cells.join(", ")}${isFlat ? "" : "  MISSED"}`,
  );
  met &&= isFlat;
}
if (process.argv.includes("--json")) console.log(JSON.stringify(results));
process.exitCode = met ? 0 : 1;
