import grpc from "@grpc/grpc-js";
import { onTestFinished } from "vitest";
import { openChannel } from "../../src/client/grpc/index.js";
import { ServiceAPI, VoltAPI } from "../../src/client/index.js";
import { PolicyDecision } from "../../src/gen/tdx/volt_api/volt/v1/volt_pb.js";
import { bind, Probe, probeServer } from "./probe-server.js";
import { launch } from "./processes.js";

export const quickChecks = { serviceCheckMs: 50 };

/** A server in this process, which ends with the test. */
export async function listeningProbe({ address, credentials, ...options } = {}) {
  const server = probeServer(options);
  onTestFinished(() => server.forceShutdown());
  return Object.assign(server, { address: await bind(server, address, credentials) });
}

/** One in a process of its own, which can be killed or frozen. */
export async function probeProcess(name) {
  const started = launch(process.execPath, ["test/support/probe-server.js", name]);
  return { ...started, address: (await started.until("stdout", /\n/)).trim() };
}

export async function expose(client, name, address, more = {}) {
  return (await client.service(ServiceAPI).exposeServer({ place: { name }, address, ...more })).server.resource.id;
}

export function metadataOf(entries) {
  const metadata = new grpc.Metadata();
  for (const [key, values] of Object.entries(entries)) for (const value of [values].flat()) metadata.add(key, value);
  return metadata;
}

/** A stock client, whose `ask` gives a unary call's text, or its status. */
export function probeClient({ address, credentials, options }) {
  const client = new Probe(address, credentials, options);
  onTestFinished(() => client.close());
  const ask = (text = "", entries = {}, callOptions = {}) =>
    new Promise((resolve) =>
      client.Unary({ text }, metadataOf(entries), callOptions, (error, note) =>
        resolve(error ? `${grpc.status[error.code]}: ${error.details}` : note.text),
      ),
    );
  return Object.assign(client, { ask });
}

export async function channelClient(config, options) {
  const channel = await openChannel(config, options);
  onTestFinished(() => channel.close());
  return probeClient(channel);
}

export function grant(owner, resourceId, who, access, extra = "", decision = PolicyDecision.PERMIT) {
  const subject = { case: "identityDid", value: who.identityId };
  return owner.service(VoltAPI).saveAccess({ accessList: [{ resourceId, access, extra, decision, subject }] });
}

export async function ungrant(owner, who) {
  const api = owner.service(VoltAPI);
  for (const { id } of (await api.getAccess({ identityDid: who.identityId })).access) await api.deleteAccess({ id });
}

/** The status that a streaming call ends with. */
export const statusOf = (call) => new Promise((resolve) => call.on("error", () => {}).on("status", resolve));
