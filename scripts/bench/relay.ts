// Relays on a link with a 100 ms round trip, beside plain TCP on the same link. docs/performance.md has the method.
import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { type AddressInfo, connect, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { Kind, VoltAPI, type VoltClient } from "voltmesh";
import { median, onStage, type Process, residentMiB, type Stage, timedMs } from "./stage.js";

interface Result {
  readonly work: string;
  readonly value: number;
  readonly unit: string;
  /** To plain TCP in the same run. */
  readonly ratio?: number;
  readonly target: string;
  readonly met: boolean;
}

const MiB = 1024 * 1024;
const roundTripMs = 100;
const content = randomBytes(128 * MiB);
const runs = 3;
const results: Result[] = [];

// Everything is on this machine, where a web proxy could not reach it.
process.env.no_proxy = "*";
setTimeout(() => {
  throw new Error("the benchmark took more than 15 minutes");
}, 15 * 60_000).unref();

function report(work: string, value: number, unit: string, [sign, bound]: ["<" | ">", number], peer?: number): void {
  const ratio = peer === undefined ? {} : { ratio: value / peer };
  const result = {
    work,
    value,
    unit,
    ...ratio,
    target: `${sign} ${bound.toFixed(0)}`,
    met: sign === "<" ? value < bound : value > bound,
  };
  results.push(result);
  const beside = result.ratio ? `${result.ratio.toFixed(2)}× TCP` : "";
  const line = `${work.padEnd(58)}${value.toFixed(1).padStart(8)} ${unit.padEnd(6)}${beside.padEnd(11)}${result.target.padEnd(8)}`;
  console.error(`${line}${result.met ? "met" : "MISSED"}`);
}

/** The link's own round trip and rate, with nothing but TCP on it. */
async function plainTcp(stage: Stage): Promise<{ pingMs: number; rate: number }> {
  const server = createServer({ noDelay: true }, (socket) => {
    let bytes = 0;
    socket
      .on("error", () => {})
      .on("data", (chunk) => {
        bytes += chunk.length;
        if (bytes !== 1 && bytes < content.length) return;
        socket.write(".");
        bytes = 0;
      });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const address = await stage.behind(`127.0.0.1:${(server.address() as AddressInfo).port}`, roundTripMs);
  const socket = connect({ host: "127.0.0.1", port: Number(address.split(":")[1]), noDelay: true });
  const send = (bytes: Buffer) => (): Promise<number> =>
    timedMs(() => {
      socket.write(bytes);
      return once(socket, "data");
    });
  const pingMs = await median(21, send(Buffer.alloc(1)));
  const sendMs = await median(runs, send(content));
  socket.destroy();
  server.close();
  console.error(
    `Plain TCP on the link: a round trip of ${pingMs.toFixed(1)} ms, and ${rateOf(sendMs).toFixed(0)} MiB/s.`,
  );
  return { pingMs, rate: rateOf(sendMs) };
}

const rateOf = (ms: number): number => content.length / MiB / (ms / 1000);
const smallCall = (client: VoltClient, signal?: AbortSignal): Promise<unknown> =>
  client.service(VoltAPI).getResource({ resourceId: client.nodeId }, { signal });

async function newFile(client: VoltClient): Promise<string> {
  const request = { create: true, resource: { name: "file", kind: [Kind.file] } };
  return (await client.service(VoltAPI).saveResource(request)).resource?.id ?? "";
}

async function readWhole(
  blocks: AsyncIterable<Uint8Array>,
  sha256: string,
  hash = createHash("sha256"),
): Promise<void> {
  for await (const block of blocks) hash.update(block);
  if (hash.digest("hex") !== sha256) throw new Error("a download differs from its upload");
}

async function transfers(way: string, client: VoltClient, tcpRate: number): Promise<void> {
  const id = await newFile(client);
  const sha256 = createHash("sha256").update(content).digest("hex");
  const upMs = await median(runs, () => timedMs(() => client.files.upload(id, content)));
  const downMs = await median(runs, () => timedMs(() => readWhole(client.files.download(id), sha256)));
  report(`Upload, ${way}`, rateOf(upMs), "MiB/s", [">", 8], tcpRate);
  report(`Download, ${way}`, rateOf(downMs), "MiB/s", [">", 8], tcpRate);
}

/** A node behind a relay, with this round trip on each side of the relay. */
async function relayed(stage: Stage, legMs: number): Promise<{ relay: Process; node: Process; caller(): VoltClient }> {
  const relay = await stage.serve(["--relay-open"]);
  const contact = await stage.contactOf(relay, legMs);
  const node = await stage.serve([], [contact]);
  return { relay, node, caller: () => stage.client(node.owner, { relay: contact }) };
}

async function speed(stage: Stage): Promise<void> {
  const tcp = await plainTcp(stage);
  const { node, caller } = await relayed(stage, roundTripMs / 2);
  await transfers(
    "direct",
    stage.client(node.owner, { address: await stage.behind(node.address, roundTripMs) }),
    tcp.rate,
  );
  const client = caller();
  await transfers("relayed", client, tcp.rate);
  const callMs = await median(41, () => timedMs(() => smallCall(client)));
  report("A small call on a warm TLS tunnel", callMs, "ms", ["<", 1.3 * roundTripMs], tcp.pingMs);
  await transfers(
    "relayed, with 100 ms on each side of the relay",
    (await relayed(stage, roundTripMs)).caller(),
    tcp.rate,
  );
}

/** From the relay's death to the first call that succeeds. The caller has no deadlines, and calls again at once. */
async function failover(stage: Stage, signal: NodeJS.Signals): Promise<number> {
  const preferred = await stage.serve(["--relay-open"]);
  const spare = await stage.serve(["--relay-open"]);
  const contacts = [
    await stage.contactOf(preferred, roundTripMs / 2),
    await stage.contactOf(spare, roundTripMs / 2, 10),
  ];
  const node = await stage.serve([], contacts);
  const client = stage.client(node.owner, { relay: contacts[0], other_relays: contacts.slice(1) });
  await smallCall(client);
  preferred.child.kill(signal);
  const deadline = AbortSignal.timeout(90_000);
  return timedMs(async () => {
    while (!(await smallCall(client, deadline).catch(() => deadline.throwIfAborted())));
  });
}

async function stalled(stage: Stage): Promise<void> {
  const { relay, node, caller } = await relayed(stage, roundTripMs / 2);
  const local = stage.client(node.owner);
  const id = await newFile(local);
  async function* gibibyte(): AsyncIterable<Uint8Array> {
    for (let bytes = 0; bytes < 1024 * MiB; bytes += content.length) yield content;
  }
  const { sha256 } = await local.files.upload(id, gibibyte());
  // Afresh, or the memory that the upload left behind would hide what the download takes.
  const fresh = await stage.restart(node);
  const reader = caller();
  const other = caller();
  await Promise.all([smallCall(reader), smallCall(other)]);
  const before = [relay, fresh].map(residentMiB);

  const blocks = reader.files.download(id)[Symbol.asyncIterator]();
  const hash = createHash("sha256").update((await blocks.next()).value as Uint8Array);
  let most = before;
  for (let second = 0; second < 15; second++) {
    await sleep(1000);
    most = [relay, fresh].map((each, index) => Math.max(residentMiB(each), most[index] as number));
  }
  for (const [index, name] of ["relay", "node"].entries())
    report(
      `Growth of the ${name} beside a stalled 1 GiB download`,
      (most[index] as number) - (before[index] as number),
      "MiB",
      ["<", 64],
    );
  const callMs = await median(21, () => timedMs(() => smallCall(other)));
  report("Another caller's small call meanwhile", callMs, "ms", ["<", 1.3 * roundTripMs]);
  await readWhole({ [Symbol.asyncIterator]: () => blocks }, sha256, hash);
  console.error("The stalled download then finished, with the right hash.");
}

await onStage(speed);
for (const [signal, death] of [
  ["SIGKILL", "is killed"],
  ["SIGSTOP", "falls silent"],
] as const) {
  const ms = await median(runs, () => onStage((stage) => failover(stage, signal)));
  report(`A call succeeds after the preferred relay ${death}`, ms, "ms", ["<", 5000]);
}
await onStage(stalled);
if (process.argv.includes("--json")) console.log(JSON.stringify(results));
process.exitCode = results.every(({ met }) => met) ? 0 : 1;
