// A caller on another member than its node, beside one on the same member.
import { createHash, randomBytes } from "node:crypto";
import { Kind, VoltAPI, type VoltClient } from "voltmesh";
import { memoryMiB, type Stage, timedMs } from "../stage.js";
import { check, inFlight, MiB, perSecond } from "../versus/workload.js";
import { contactOf, cpuSeconds, middle, report, startPool } from "./pool.js";

const content = randomBytes(128 * MiB);
const rounds = 5;
const calls = 8000;
const tunnels = 1000;

const smallCall = (client: VoltClient): Promise<unknown> =>
  client.service(VoltAPI).getResource({ resourceId: client.nodeId });

export async function crossing(stage: Stage): Promise<void> {
  const { nats, members } = await startPool(stage, ["--relay-open", "--limit", `maxTunnelsPerCaller=${2 * tunnels}`]);
  const [holder, other] = members;
  const node = await stage.serve([], [contactOf(holder)]);
  const callerOn = (member: typeof holder): VoltClient => stage.client(node.owner, { relay: contactOf(member) });
  const near = callerOn(holder);
  const far = callerOn(other);
  const request = { create: true, resource: { name: "file", kind: [Kind.file] } };
  const id = (await near.service(VoltAPI).saveResource(request)).resource?.id ?? "";
  const sha256 = createHash("sha256").update(content).digest("hex");

  async function download(client: VoltClient): Promise<void> {
    const hash = createHash("sha256");
    for await (const block of client.files.download(id)) hash.update(block);
    check(hash.digest("hex") === sha256, "a download");
  }

  /** In turns, after a round to warm up. */
  async function beside(work: string, unit: string, measure: (client: VoltClient) => Promise<number>): Promise<void> {
    const pairs: [number, number][] = [];
    for (let round = 0; round <= rounds; round++) pairs.push([await measure(near), await measure(far)]);
    const [alone, crossed] = [0, 1].map((side) => middle(pairs.slice(1).map((pair) => pair[side] ?? 0))) as [
      number,
      number,
    ];
    report(`${work}, within a member`, alone, unit);
    report(`${work}, crossing`, crossed, unit, {
      ratio: crossed / alone,
      ...(unit !== "ms" && { met: crossed >= alone / 2 }),
    });
  }

  await beside("Upload", "MiB/s", (client) => perSecond(128, () => client.files.upload(id, content)));
  await beside("Download", "MiB/s", (client) => perSecond(128, () => download(client)));
  await beside("Small calls, 64 at once", "/s", (client) =>
    perSecond(calls, () => inFlight(64, calls, () => smallCall(client))),
  );
  await beside(
    "A small call alone",
    "ms",
    async (client) => (await timedMs(() => inFlight(1, 500, () => smallCall(client)))) / 500,
  );

  for (const [way, client] of [
    ["within a member", near],
    ["crossing", far],
  ] as const) {
    const before = [cpuSeconds(members), cpuSeconds(nats.servers)] as const;
    await inFlight(1, 8, () => download(client));
    report(`Members' processor time for 1 GiB, ${way}`, cpuSeconds(members) - before[0], "s");
    if (client === far) report("NATS's processor time for that", cpuSeconds(nats.servers) - before[1], "s");
  }

  const memory = (): number => memoryMiB(holder, "RssAnon") + memoryMiB(other, "RssAnon");
  const before = memory();
  await inFlight(8, tunnels, () => smallCall(callerOn(other)));
  report("Both members' memory for each open crossing, with its caller", (1024 * (memory() - before)) / tunnels, "KiB");
}
