import { expect } from "vitest";
import {
  Code,
  Kind,
  PolicyDecision,
  SessionStatus,
  SyncAPI,
  VoltAPI,
  VoltParametersSchema,
  WireAPI,
} from "../../src/client/index.js";

export const MiB = 1024 * 1024;

export async function create(client, name, { parent, ...fields } = {}) {
  const request = { create: true, createInParentId: parent, resource: { name, ...fields } };
  return (await client.service(VoltAPI).saveResource(request)).resource.id;
}

export async function createFile(client, name, content, parent) {
  const id = await create(client, name, { parent, kind: [Kind.file] });
  await client.files.upload(id, Buffer.from(content));
  return id;
}

export async function createWire(client, parent) {
  const request = { create: true, createInParentId: parent, resource: { name: "wire" } };
  return (await client.service(WireAPI).saveWire(request)).resource.id;
}

export async function createSynapse(client, parent) {
  const request = { create: true, createInParentId: parent, resource: { name: "synapse" } };
  return (await client.service(SyncAPI).saveSynapse(request)).resource.id;
}

export function share(client, resourceId, other, access, { deny = false, recursive = true, extra = "" } = {}) {
  const subject = { case: "identityDid", value: other.identityId };
  const decision = deny ? PolicyDecision.DENY : PolicyDecision.PERMIT;
  return client.service(VoltAPI).saveAccess({ access: { resourceId, subject, access, decision, recursive, extra } });
}

export function setParameters(client, parameters) {
  const fields = VoltParametersSchema.fields.filter(({ localName }) => localName in parameters);
  return client.service(VoltAPI).saveParameters({ parameters, updateMask: fields.map(({ name }) => name) });
}

export function setSession(client, other, status, fields = {}) {
  const id = (other.config ?? other).credential.session_id;
  return client.service(VoltAPI).saveSession({ session: { id, status: SessionStatus[status], ...fields } });
}

export async function createGroup(client, name) {
  const request = { create: true, identity: { resource: { name, kind: [Kind.group] } } };
  return { identityId: (await client.service(VoltAPI).saveIdentity(request)).identity.resource.id };
}

export function setMember(client, group, member, isIn = true) {
  const aliases = [{ aliasType: "volt:group", alias: group.identityId }];
  const identity = { resource: { id: member.identityId }, alias: isIn ? aliases : [] };
  return client.service(VoltAPI).saveIdentity({ identity, deleteAlias: isIn ? [] : aliases });
}

/** Whether the client can read the resource, found out by reading it. */
export function canRead(client, resourceId) {
  return client
    .service(VoltAPI)
    .getResource({ resourceId })
    .then(
      () => true,
      (error) => (error.code === Code.PermissionDenied ? false : Promise.reject(error)),
    );
}

export async function all(items) {
  const list = [];
  for await (const item of items) list.push(item);
  return list;
}

export async function contentOf(client, id) {
  return Buffer.concat(await all(client.files.download(id)));
}

/** Reads a two-way stream to its end. */
export async function drain(stream) {
  const responses = [];
  for (let response = await stream.read(); response; response = await stream.read()) responses.push(response);
  return responses;
}

/** Expects a failure with this code, given by name, and this text in its message. */
export async function refused(promise, codeName, text = "") {
  const error = await promise.then(
    () => ({ message: "it succeeded" }),
    (thrown) => thrown,
  );
  expect({ code: Code[error.code], message: error.message }).toEqual({
    code: codeName,
    message: text instanceof RegExp ? expect.stringMatching(text) : expect.stringContaining(text),
  });
  return error;
}
