import type { MessageInitShape } from "@bufbuild/protobuf";
import { Action } from "../../base/actions.js";
import { Code, notFound, quote, VoltError } from "../../base/errors.js";
import { Kind } from "../../base/kinds.js";
import { overLimit } from "../../base/limits.js";
import { checkName } from "../../base/names.js";
import { SecretAPI, type SecretSchema } from "../../gen/voltmesh/v1/secret_api_pb.js";
import { type Route, serverStream, unary } from "../../rpc/route.js";
import { actorOn, type SecretParts } from "./parts.js";
import { findOrCreate, secretsIn } from "./paths.js";
import type { Head, Vault } from "./vault.js";

/** Putting, getting and listing secrets. */
export function secretRoutes(parts: SecretParts, vault: Vault): Route[] {
  const { store, tree, policy, audit, limits } = parts;
  return [
    unary(SecretAPI.method.putSecret, { access: "session" }, (request, { caller }) => {
      const { value, ifVersion, origin } = request;
      if (value.length > limits.maxSecretBytes) throw overLimit("the value is too large", limits, "maxSecretBytes");
      if (origin) checkName("origin", origin, limits);
      return store.write(async (tx) => {
        const { record, isNew } = await findOrCreate(parts, tx, caller, request, Kind.secret);
        if (!isNew) policy.require(tx, caller, Action.write, record.id, "path");
        const { version: present = 0, origin: last = "" } = isNew ? {} : vault.require(tx, record, Kind.secret);
        if (ifVersion !== undefined && ifVersion !== present)
          throw new VoltError(
            Code.Aborted,
            `if_version is ${ifVersion}, but ${isNew ? "there is no such secret" : `the secret is at version ${present}`}`,
          );
        const head = await vault.add(tx, record.id, Kind.secret, value, {
          origin: origin || last.replace(/ .*/s, " changed"),
          kept: limits.maxSecretVersions,
        });
        // So that those who watch the resource hear of it.
        if (!isNew) await tree.update(tx, record, {});
        audit.record(
          tx,
          "secret",
          actorOn(record, caller),
          `put version ${head.version} of ${quote(record.name)} (${record.id})`,
        );
        return { secret: secretMessage(record.id, request.path, head) };
      });
    }),

    // In a transaction, so that no value is sent before the audit record of its read is on disk.
    unary(SecretAPI.method.getSecret, { access: "session" }, (request, { caller }) =>
      store.write((tx) => {
        const record = policy.require(tx, caller, Action.read, request.resourceId, "resource_id");
        const head = vault.require(tx, record, Kind.secret);
        const version = request.version || head.version;
        if (version < head.oldest || version > head.version)
          throw notFound(`the secret has the versions ${head.oldest} to ${head.version}, and not ${version}`);
        audit.record(
          tx,
          "secret",
          actorOn(record, caller),
          `read version ${version} of ${quote(record.name)} (${record.id})`,
        );
        return { version, value: vault.read(tx, record.id, head, version) };
      }),
    ),

    serverStream(SecretAPI.method.listSecrets, { access: "session" }, async ({ resourceId }, call) => {
      const top = policy.hold(store, call, Action.read, resourceId || call.caller.identityId, "resource_id");
      for await (const { record, head, names } of secretsIn(parts, vault, store, call.caller, top))
        await call.send({ secret: secretMessage(record.id, names.join("/"), head) });
    }),
  ];
}

function secretMessage(
  resourceId: string,
  path: string,
  { version, oldest, modifiedMs, origin }: Head,
): MessageInitShape<typeof SecretSchema> {
  return { resourceId, path, version, oldestVersion: oldest, modified: BigInt(modifiedMs), origin };
}
