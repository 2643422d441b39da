import { expect } from "vitest";
import { configForNode, FleetAPI, join, openInvitation } from "../../src/client/index.js";
import { clientFor, newNode } from "./nodes.js";
import { invitationTo, quickRedial } from "./relays.js";

/** An address at which nothing answers, as for a node behind NAT. */
export const behindNat = { advertise: "127.0.0.1:1" };
export const portOf = (node) => Number(node.owner.volt.address.split(":")[1]);

/** A node with `client`, its owner's, and `api`, that client's FleetAPI. */
export async function fleetNode(settings = {}) {
  const node = await newNode({ ...settings, limits: { ...quickRedial, ...settings.limits } });
  const client = clientFor(node.owner);
  return Object.assign(node, { client, api: client.service(FleetAPI), settings });
}

/** The same node after a stop, on the same port. */
export async function restarted(node, changes = {}) {
  const port = portOf(node);
  await node.close();
  return fleetNode({ ...node.settings, dataDir: node.dataDir, port, ...changes });
}

export const membershipOf = async (device) => (await device.api.getFleetStatus({})).membership;
export const untilState = (device, state) => expect.poll(async () => (await membershipOf(device))?.state).toBe(state);

/** A controller. "direct" is its own closed relay; "relayed" is behind another, and so is each device. */
export async function newFleet(way = "direct", settings = {}) {
  const relay = way === "relayed" ? await fleetNode({ relay: "closed" }) : undefined;
  const hidden = relay ? behindNat : {};
  const fleet = {
    relay,
    hq: await fleetNode({ name: "hq", ...hidden, via: relay && [await invitationTo(relay)], ...settings }),
    key: async (groups = ["gateways"], more = {}) => (await fleet.hq.api.createFleetKey({ groups, ...more })).text,
    async device(name, groups, more = {}) {
      const device = await fleetNode({
        name,
        ...hidden,
        fleetKey: more.fleetKey ?? (await fleet.key(groups)),
        ...more,
      });
      await untilState(device, "member");
      await device.attached();
      return device;
    },
    async person(name, groups = ["ops"]) {
      const { volt, code } = await openInvitation((await fleet.hq.api.createFleetInvitation({ groups })).text);
      return asMember((await join({ client_name: name, volt }, { exchangeToken: code })).config);
    },
    allow: async (group, on, more = {}) =>
      (await fleet.hq.api.saveFleetRule({ rule: { group, on, actions: ["read"], ...more } })).rule.id,
    members: async () => (await fleet.hq.api.listFleetMembers({})).members,
    member: async (name) => (await fleet.members()).findLast((each) => each.name === name),
    status: async () => (await fleet.hq.api.getFleetStatus({ refresh: true })).controller,
    behind: async () =>
      (await fleet.status()).devices.flatMap(({ name, behind }) => behind.map((why) => `${name}: ${why}`)),
    settled: () => expect.poll(fleet.behind).toEqual([]),
  };
  await fleet.hq.attached();
  await fleet.hq.api.createFleet({});
  return fleet;
}

/** A client of the controller, whose `on` gives a client of a device. */
export function asMember(config) {
  const on = async (name, options) => clientFor(await configForNode(config, name, options));
  return Object.assign(clientFor(config), { on });
}

export async function put(client, path, content) {
  await client.files.upload(await client.resources.locate(path), content);
}

/** A file's text, or why it cannot be read. */
export async function cat(client, path) {
  try {
    const blocks = [];
    for await (const block of client.files.download(await client.resources.locate(path))) blocks.push(block);
    return Buffer.concat(blocks).toString();
  } catch ({ message }) {
    return `failed: ${message}`;
  }
}

export const secretIn = (client, path) =>
  client.secrets.get(path).then(
    (value) => Buffer.from(value).toString(),
    () => undefined,
  );
