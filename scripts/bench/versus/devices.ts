// A fleet of 1,000 devices. One is a real node, whose cost is measured when the fleet has 100 and when it has 1,000.

import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { AdminAPI, FleetAPI, formatInvitation, join, openInvitation } from "voltmesh";
import { type Identity, newIdentity } from "../bare-uplink.js";
import { SimulatedDevice } from "../simulated-device.js";
import { memoryMiB, onStage, type Process, type Stage, timedMs } from "../stage.js";
import { check, inFlight, type Size, type Workload } from "./workload.js";

const limit = { ceiling: true, absolute: true };

async function until(holds: () => boolean | Promise<boolean>): Promise<void> {
  const signal = AbortSignal.timeout(180_000);
  while (!(await holds())) await sleep(20, undefined, { signal });
}

/** All that a process has read, from sockets and files alike. */
function readKiB({ child }: Process): number {
  return Number(/rchar: (\d+)/.exec(readFileSync(`/proc/${child.pid}/io`, "utf8"))?.[1]) / 1024;
}

/** A closed relay itself, or behind one, at an address where nothing answers. */
async function startController(stage: Stage, isRelayed: boolean): Promise<Process> {
  const relay = await stage.serve(["--relay"]);
  if (!isRelayed) return relay;
  const { code } = await stage.client(relay.owner).service(AdminAPI).createInvitation({});
  return stage.serve(["--advertise", "127.0.0.1:1", "--via", formatInvitation({ volt: relay.owner.volt, code })]);
}

async function round(stage: Stage, size: Size, isRelayed: boolean): Promise<Record<string, number>> {
  const controller = await startController(stage, isRelayed);
  const owner = stage.client(controller.owner);
  const api = owner.service(FleetAPI);
  await api.createFleet({});
  const count = size(1000);
  const { text: key } = await api.createFleetKey({ groups: ["gateways"], uses: count + 1 });
  const real = await stage.serve(["--fleet", key, "--name", "real"]);
  const ofReal = stage.client(real.owner).service(FleetAPI);
  const identities = await Promise.all(Array.from({ length: count }, newIdentity));
  const devices: SimulatedDevice[] = [];
  stage.onClose(() => Promise.all(devices.map((device) => device.close())));
  const emptyMiB = memoryMiB(controller, "VmRSS");

  const enrolUpTo = (total: number): Promise<number> =>
    timedMs(() =>
      inFlight(32, total - devices.length, () => {
        const device = new SimulatedDevice(identities[devices.length] as Identity);
        return device.enrol(key, `gw${devices.push(device)}`);
      }),
    );
  const isCurrent = async (): Promise<boolean> =>
    (await api.getFleetStatus({})).controller?.devices.every(({ behind }) => behind.length === 0) ?? false;
  /** From the operator's call until each device has it, and the controller knows that. */
  const spread = (change: () => Promise<unknown>, has: (device: SimulatedDevice) => boolean): Promise<number> =>
    timedMs(async () => {
      await change();
      await until(() => devices.every(has));
      await until(isCurrent);
    });

  async function changes(
    name: string,
  ): Promise<Record<"push" | "rule" | "retire" | "readKiB" | "residentMiB", number>> {
    const { volt, code } = await openInvitation((await api.createFleetInvitation({ groups: [name] })).text);
    const person =
      (await join({ client_name: name, volt }, { exchangeToken: code })).config.credential?.identity_did ?? "";
    for (const index of Array(4).keys())
      await owner.files.upload({ resourceId: owner.identityId, filePath: `${name}/${index}` }, randomBytes(25 * 1024));
    await until(isCurrent);
    const beforeKiB = readKiB(real);
    const order = { kind: "push", path: name, groups: ["gateways"] };
    const push = await spread(
      () => api.saveFleetOrder(order),
      ({ pushed }) => pushed?.path === name,
    );
    const allow = { group: name, on: "gateways", actions: ["read"] };
    const rule = await spread(
      () => api.saveFleetRule({ rule: allow }),
      ({ membership }) => membership?.callers[0]?.id === person,
    );
    const retire = await spread(
      () => api.retireFleetMember({ member: name }),
      ({ membership }) => membership?.callers.length === 0,
    );
    const costs = { readKiB: readKiB(real) - beforeKiB, residentMiB: memoryMiB(real, "VmRSS") };
    check((await ofReal.getFleetStatus({})).membership?.progress[0]?.version === 1, "the real device's push");
    await api.saveFleetOrder({ ...order, stop: true });
    return { push, rule, retire, ...costs };
  }

  const firstMs = await enrolUpTo(Math.ceil(count / 10));
  // The first round loads the real device's code.
  await changes("warm");
  const small = await changes("small");
  const enrolMs = firstMs + (await enrolUpTo(count));
  const enrolledMiB = memoryMiB(controller, "VmRSS");
  const large = await changes("large");
  // Long enough for each device to have reported.
  await sleep(size(10_000));
  const { members } = await api.listFleetMembers({});
  check(members.filter(({ online }) => online).length === count + 1, "the number of online devices");
  return {
    enrol: enrolMs / 1000,
    push: large.push / 1000,
    rule: large.rule / 1000,
    retire: large.retire / 1000,
    enrolled: (1024 * (enrolledMiB - emptyMiB)) / count,
    memory: (1024 * (memoryMiB(controller, "VmRSS") - emptyMiB)) / count,
    traffic: large.readKiB / small.readKiB,
    resident: large.residentMiB / small.residentMiB,
  };
}

function workload(isRelayed: boolean): Workload {
  const first = `1,000 devices enrol, with a controller ${isRelayed ? "behind a relay" : "that is their relay"}`;
  return {
    peer: "",
    maxRounds: 3,
    rows: {
      enrol: { work: first, unit: "s", must: 60, ...limit },
      push: { work: "A 100 KiB push reaches all", unit: "s", must: 30, ...limit },
      rule: { work: "A rule reaches all", unit: "s", must: 5, ...limit },
      retire: { work: "A retirement reaches all", unit: "s", must: 5, ...limit },
      enrolled: { work: "The controller's memory for each, once enrolled", unit: "KiB", must: 300, ...limit },
      memory: { work: "The same, after those changes", unit: "KiB", must: 300, ...limit },
      traffic: { work: "Bytes that a device reads, at 1,000 over 100", unit: "times", must: 1.1, ...limit },
      resident: { work: "Its resident memory, likewise", unit: "times", must: 1.1, ...limit },
    },
    ours: async (_stage, size) => () => onStage((stage) => round(stage, size, isRelayed)),
  };
}

export const devices = workload(false);
export const relayedDevices = workload(true);
