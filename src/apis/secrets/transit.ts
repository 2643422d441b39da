import { type KeyObject, randomBytes, sign, verify } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { Action } from "../../base/actions.js";
import { signingKeyFrom } from "../../base/crypto/derived-keys.js";
import { publicKeyPem } from "../../base/crypto/keys.js";
import { seal, unseal } from "../../base/crypto/sealed.js";
import { Code, failedPrecondition, invalid, notFound, quote, VoltError } from "../../base/errors.js";
import { Kind } from "../../base/kinds.js";
import { overLimit } from "../../base/limits.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import type { Reader } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import { type DecryptRequest, type KeySchema, TransitAPI } from "../../gen/voltmesh/v1/secret_api_pb.js";
import { type Caller, type Route, unary } from "../../rpc/route.js";
import { actorOn, type SecretParts } from "./parts.js";
import { findOrCreate } from "./paths.js";
import type { Head, Vault } from "./vault.js";

const session = { access: "session" } as const;

/** One transit key, opened for one call. Each version is 32 bytes for AES, and 32 for Ed25519. */
class TransitKey {
  constructor(
    readonly record: ResourceRecord,
    readonly head: Head,
    private readonly material: (version: number) => Buffer,
  ) {}

  encrypt(plaintext: Uint8Array, context: Uint8Array): string {
    return this.#labelled(seal(this.#version().subarray(0, 32), plaintext, context));
  }

  decrypt({ ciphertext, context }: Pick<DecryptRequest, "ciphertext" | "context">): Buffer {
    const [version, sealed] = partsOf("ciphertext", ciphertext);
    const plaintext = unseal(this.#version(version).subarray(0, 32), sealed, context);
    if (!plaintext) throw invalid("ciphertext", "has been changed, or was made with another key or context");
    return plaintext;
  }

  sign(message: Uint8Array): string {
    return this.#labelled(sign(null, message, this.#signingKey()));
  }

  verify(message: Uint8Array, signature: string): boolean {
    const [version, bytes] = partsOf("signature", signature);
    return verify(null, message, this.#signingKey(version), bytes);
  }

  message(version?: number): MessageInitShape<typeof KeySchema> {
    const { record, head } = this;
    return {
      resourceId: record.id,
      version: head.version,
      minVersion: head.oldest,
      publicKey: publicKeyPem(this.#signingKey(version)),
    };
  }

  #signingKey(version?: number): KeyObject {
    return signingKeyFrom(this.#version(version).subarray(32));
  }

  #version(version = this.head.version): Buffer {
    if (version > this.head.version) throw notFound(`the key has no version ${version}`);
    if (version < this.head.oldest) throw failedPrecondition(`version ${version} of the key has been retired`);
    return this.material(version);
  }

  #labelled(bytes: Buffer): string {
    return `voltmesh:v${this.head.version}:${bytes.toString("base64url")}`;
  }
}

function partsOf(field: string, text: string): [version: number, bytes: Buffer] {
  const [head, version] = /^\s*voltmesh:v([1-9]\d{0,8}):/.exec(text) ?? [];
  if (!head) throw invalid(field, 'must begin with "voltmesh:v" and a version');
  return [Number(version), Buffer.from(text.slice(head.length), "base64url")];
}

export function transitRoutes(parts: SecretParts, vault: Vault): Route[] {
  const { store, tree, policy, audit, limits } = parts;

  function keyOf(reader: Reader, record: ResourceRecord): TransitKey {
    const head = vault.require(reader, record, Kind.transitKey);
    return new TransitKey(record, head, (version) => vault.read(reader, record.id, head, version));
  }
  const open = (caller: Caller, action: Action, reference: string, reader: Reader = store): TransitKey =>
    keyOf(reader, policy.require(reader, caller, action, reference, "resource_id"));

  async function changed(
    tx: Transaction,
    caller: Caller,
    record: ResourceRecord,
    what: string,
  ): Promise<{ key: MessageInitShape<typeof KeySchema> }> {
    audit.record(tx, "secret", actorOn(record, caller), `${what} the transit key ${quote(record.name)} (${record.id})`);
    return { key: keyOf(tx, await tree.update(tx, record, {})).message() };
  }

  return [
    unary(TransitAPI.method.createKey, session, (request, { caller }) =>
      store.write(async (tx) => {
        const { record, isNew } = await findOrCreate(parts, tx, caller, request, Kind.transitKey);
        if (!isNew) throw new VoltError(Code.AlreadyExists, `path ${quote(request.path)} is taken`);
        await vault.add(tx, record.id, Kind.transitKey, randomBytes(64));
        return changed(tx, caller, record, "made");
      }),
    ),

    unary(TransitAPI.method.rotateKey, session, ({ resourceId }, { caller }) =>
      store.write(async (tx) => {
        const { record, head } = open(caller, Action.write, resourceId, tx);
        if (head.version >= limits.maxKeyVersions)
          throw overLimit("the key has too many versions", limits, "maxKeyVersions");
        await vault.add(tx, record.id, Kind.transitKey, randomBytes(64));
        return changed(tx, caller, record, "rotated");
      }),
    ),

    unary(TransitAPI.method.retireKeyVersions, session, ({ resourceId, minVersion }, { caller }) =>
      store.write((tx) => {
        const { record, head } = open(caller, Action.write, resourceId, tx);
        if (minVersion < 1 || minVersion > head.version)
          throw invalid("min_version", `must be from 1 to ${head.version}`);
        vault.setOldest(tx, record.id, head, minVersion);
        return changed(tx, caller, record, `retired the versions before ${minVersion} of`);
      }),
    ),

    unary(TransitAPI.method.getKey, session, ({ resourceId, version }, { caller }) => ({
      key: open(caller, Action.read, resourceId).message(version || undefined),
    })),

    unary(TransitAPI.method.encrypt, session, ({ resourceId, plaintext, context }, { caller }) => {
      if (plaintext.length + context.length > limits.maxTransitBytes)
        throw overLimit(
          "the plaintext is too large",
          limits,
          "maxTransitBytes",
          "encrypt a key of your own, and the data with that",
        );
      return { ciphertext: open(caller, Action.encrypt, resourceId).encrypt(plaintext, context) };
    }),

    unary(TransitAPI.method.decrypt, session, (request, { caller }) => ({
      plaintext: open(caller, Action.decrypt, request.resourceId).decrypt(request),
    })),

    unary(TransitAPI.method.rewrap, session, (request, { caller }) => {
      const key = open(caller, Action.encrypt, request.resourceId);
      return { ciphertext: key.encrypt(key.decrypt(request), request.context) };
    }),

    unary(TransitAPI.method.sign, session, ({ resourceId, message }, { caller }) => ({
      signature: open(caller, Action.keySign, resourceId).sign(message),
    })),

    unary(TransitAPI.method.verify, session, ({ resourceId, message, signature }, { caller }) => ({
      valid: open(caller, Action.read, resourceId).verify(message, signature),
    })),
  ];
}
