import { createHash } from "node:crypto";
import { once } from "node:events";
import tls from "node:tls";
import * as grpc from "@grpc/grpc-js";
import { SyncProvider, VoltClient } from "@tdxvolt/volt-client-grpc";
import { onTestFinished, vi } from "vitest";
import * as Y from "yjs";

export const hashedCode = (code) => createHash("sha256").update(code).digest("base64url");

/** From Node.js 25 on, grpc-js cannot dial an IP address over TLS: it sends that as the server's name, which is refused. */
const dialsAddresses = Number.parseInt(process.versions.node, 10) < 25;

function byName(config) {
  const text = JSON.stringify(config);
  return JSON.parse(dialsAddresses ? text : text.replaceAll('"address":"127.0.0.1:', '"address":"localhost:'));
}

/** For an address that has no name. The certificate is still checked against it. */
export function letGrpcDial(ip) {
  if (dialsAddresses) return;
  const { connect } = tls;
  const spy = vi
    .spyOn(tls, "connect")
    .mockImplementation((options, ...rest) =>
      connect(options.servername === ip ? { ...options, servername: undefined, host: ip } : options, ...rest),
    );
  onTestFinished(() => spy.mockRestore());
}

export async function officialClient(config, options = {}) {
  const client = new VoltClient(grpc);
  onTestFinished(() => client.close());
  await client.initialise(byName(config), { noResolve: true, waitForAuth: false, ...options });
  return client;
}

/** Resolves at the call's end, and rejects on its first error. The official client can report one twice. */
export function ended(call) {
  return new Promise((resolve, reject) => call.on("end", resolve).on("error", reject));
}

/** Writes messages once the node has answered the first, and half-closes. */
export async function sendAll(call, messages) {
  const end = ended(call);
  await Promise.race([once(call, "data"), end]);
  for (const message of messages) call.write(message);
  call.end();
  await end;
}

export function upload(client, resourceId, content) {
  const blocks = [];
  for (let at = 0; at < content.length; at += 1 << 20) blocks.push({ block: content.subarray(at, at + (1 << 20)) });
  return sendAll(client.UploadFile({ start: { resource_id: resourceId } }), blocks);
}

export async function download(client, resourceId) {
  const blocks = [];
  const call = client.DownloadFile({ resource_id: resourceId });
  call.on("data", ({ block }) => block && blocks.push(Buffer.from(block, "base64")));
  await ended(call);
  return Buffer.concat(blocks);
}

/** A synced document. `leave` resolves when the node has ended the stream, and so has every edit on disk. */
export async function openDocument(client, synapseId, guid, options = {}) {
  const doc = new Y.Doc({ guid });
  const provider =
    client.provide?.(Y, synapseId, doc, options) ??
    new SyncProvider(Y, client.streams ?? client, synapseId, doc, options);
  const errors = [];
  provider.on("error", (error) => errors.push(error));
  provider.startSync();
  await once(provider, "synced");
  async function leave() {
    const destroyed = new Promise((resolve) => doc.once("destroy", resolve));
    provider.stopSync();
    await destroyed;
    if (errors.length > 0) throw errors[0];
  }
  return { doc, text: doc.getText("text"), provider, errors, leave };
}

/** Opens the client's Connect stream, and returns the list that its events go to. */
export async function connect(client, hello = {}) {
  const events = [];
  client.config.autoReconnect = false;
  client.on("evt", (event) => events.push(event));
  onTestFinished(() => client.disconnect());
  const connected = once(client, "connected");
  await client.connect({ hello });
  await connected;
  return events;
}
