import { createPublicKey, randomUUID } from "node:crypto";
import { create, type JsonObject } from "@bufbuild/protobuf";
import { Action } from "../../../base/actions.js";
import { parsePublicKey } from "../../../base/crypto/keys.js";
import { Code, invalid, permissionDenied, quote, unsupported, VoltError } from "../../../base/errors.js";
import { requireExactIntegers } from "../../../base/json/numbers.js";
import { isObject } from "../../../base/json/values.js";
import { hasKind, Kind } from "../../../base/kinds.js";
import { overLimit } from "../../../base/limits.js";
import { type SaveCredentialRequest, SsiAPI } from "../../../gen/tdx/volt_api/volt/v1/ssi_api_pb.js";
import type { VerifiableCredential } from "../../../gen/tdx/volt_api/volt/v1/ssi_pb.js";
import { SaveResourceRequestSchema } from "../../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type Caller, type Route, unary } from "../../../rpc/route.js";
import type { Core } from "../../core.js";
import type { ResourceParts } from "../../resources/routes.js";
import { jsonTable } from "../../store/table.js";
import type { Transaction } from "../../store/transaction.js";
import type { SessionRecord } from "../identity/sessions.js";
import { canonical, requireSmallObject, signCredential } from "./formats.js";
import { textsIn } from "./presentation.js";

type Parts = ResourceParts &
  Pick<Core, "identities" | "sessions" | "verifier" | "derivedKeys" | "audit" | "limits" | "now">;

interface IssuedCredential {
  readonly json: string;
  readonly issuer: string;
  readonly status: "pending" | "verified" | "revoked";
}

/** What the node issued, by id. Apart from the resource, so that its holder cannot stop a revocation by deleting that. */
const issued = jsonTable<IssuedCredential>("issued-credentials");
const jsonAttribute = "volt:credential-json";
const statusAttribute = "volt:credential-status";

/** Issuing, keeping, checking and revoking credentials. */
export function credentialRoutes(parts: Parts): Route[] {
  const { store, tree, policy, editor, identities, sessions, verifier, derivedKeys, audit, limits, now } = parts;

  function requireIssuer(caller: Caller, issuer: string): void {
    if (issuer === tree.rootId) policy.requirePrivilege(store, caller, "volt:save-verifiable-credential");
    else if (issuer !== caller.identityId && !caller.isOwner) {
      throw permissionDenied(`verifiable_credential.issuer_id: only ${quote(issuer)} itself may do this`);
    }
  }

  function resourceRequest(
    id: string,
    { json, status }: IssuedCredential,
    description: string,
    parent?: string,
  ): Parameters<typeof editor.save>[2] {
    const attribute = Object.entries({ [jsonAttribute]: json, [statusAttribute]: status }).map(
      ([attributeId, value]) => ({
        attributeId,
        value: [{ value: { case: "string" as const, value } }],
      }),
    );
    const resource = {
      id,
      description,
      attribute,
      ...(parent !== undefined && { name: `credential ${id}`, kind: [Kind.credential] }),
    };
    return create(SaveResourceRequestSchema, { resource, create: parent !== undefined, createInParentId: parent });
  }

  function storedJson(caller: Caller, id: string): string {
    const resource = policy.require(store, caller, Action.read, id, "verifiable_credential.id");
    const json = resource.attributes.find(({ name }) => name === jsonAttribute)?.values[0];
    if (!json) throw invalid("verifiable_credential.id", "must name a credential");
    return json;
  }

  function draft(
    id: string,
    issuer: string,
    { type, subjectJson }: VerifiableCredential,
    expires: bigint,
    earlier: JsonObject,
  ): JsonObject {
    let credentialSubject = earlier.credentialSubject;
    try {
      if (subjectJson || !credentialSubject) credentialSubject = requireSmallObject(JSON.parse(subjectJson));
    } catch {
      throw invalid("verifiable_credential.subject_json", "must be a JSON object of at most 256 values");
    }
    requireExactIntegers(subjectJson, "verifiable_credential.subject_json");
    if (
      !isObject(credentialSubject) ||
      Object.keys(credentialSubject).length === 0 ||
      !["string", "undefined"].includes(typeof credentialSubject.id)
    ) {
      throw invalid("verifiable_credential.subject_json", "must say something, and any id in it must be text");
    }
    const expiry = new Date(Number(expires));
    if (expires && !(expiry.getTime() > now())) throw invalid("expires", "must lie ahead, in milliseconds since 1970");
    return {
      "@context": ["https://www.w3.org/2018/credentials/v1"],
      type: ["VerifiableCredential"],
      ...earlier,
      id: `urn:uuid:${id}`,
      issuer,
      credentialSubject,
      issuanceDate: new Date(now()).toISOString(),
      ...(type.length > 0 && { type: [...new Set(["VerifiableCredential", ...type])] }),
      ...(expires > 0n && { expirationDate: expiry.toISOString() }),
    };
  }

  async function issue(
    request: SaveCredentialRequest,
    given: VerifiableCredential,
    caller: Caller,
  ): Promise<{ id: string; json: string }> {
    const before = given.id ? store.get(issued, given.id) : undefined;
    const issuer = before?.issuer ?? (identities.find(store, given.issuerId)?.id || given.issuerId || tree.rootId);
    requireIssuer(caller, issuer);
    if (given.id && before?.status !== "pending") {
      throw invalid(
        "verifiable_credential.id",
        "must be empty, or name a pending credential: a signed one can only be revoked",
      );
    }
    if (given.json && given.json !== before?.json)
      throw invalid("verifiable_credential.json", "is the node's to write; ImportCredential takes a signed one");
    const byNode = issuer === tree.rootId;
    if (!byNode && identities.keysOf(store, identities.find(store, issuer)?.id ?? "").length === 0)
      throw invalid("verifiable_credential.issuer_id", "must be this node, or an identity on it that has a key");

    const id = given.id || randomUUID();
    const unsigned = draft(id, issuer, given, request.expires, before ? JSON.parse(before.json) : {});
    const status = given.status === "pending" ? "pending" : "verified";
    const [key, keyName] = byNode ? [derivedKeys.assertion, "assertion"] : [derivedKeys.heldFor(issuer), "held"];
    const json =
      status === "pending"
        ? canonical(unsigned)
        : await signCredential(unsigned, key, `${issuer}#${keyName}`, request.jwt);
    // One that is past the verifier's bounds could be neither presented nor revoked.
    await verifier.check(json, "the credential");
    await store.write(async (tx) => {
      requireUnchanged(tx, id, before);
      const record = { json, issuer, status } as const;
      tx.put(issued, id, record);
      if (status === "verified") audit.record(tx, "grant", caller, `issued the credential ${id} as ${issuer}`);
      await editor.save(
        tx,
        caller,
        resourceRequest(id, record, request.description, before ? undefined : request.createInParentId),
      );
    });
    return { id, json };
  }

  async function revoke(
    { id, json: givenJson }: VerifiableCredential,
    caller: Caller,
  ): Promise<{ id: string; json: string }> {
    const own = store.get(issued, id);
    const json = own?.json ?? (id || !givenJson ? storedJson(caller, id) : givenJson);
    const { digest, issuer } = await verifier.check(json, "verifiable_credential.json");
    requireIssuer(caller, issuer);
    await store.write(async (tx) => {
      requireUnchanged(tx, id, own);
      const record = { json, issuer, status: "revoked" } as const;
      verifier.revoke(tx, digest);
      if (tx.get(issued, id)) tx.put(issued, id, record);
      audit.record(tx, "grant", caller, `revoked the credential ${id || digest} of ${issuer}`);
      await markResource(tx, caller, id, record);
    });
    return { id, json };
  }

  async function markResource(tx: Transaction, caller: Caller, id: string, record: IssuedCredential): Promise<void> {
    const resource = tree.get(tx, id);
    const marked = resourceRequest(id, record, "").resource;
    if (resource && marked && hasKind(resource.kinds, Kind.credential))
      await editor.amend(tx, caller, resource, marked);
  }

  return [
    unary(SsiAPI.method.saveCredential, { access: "session" }, (request, { caller }) => {
      const given = request.verifiableCredential;
      if (!given) throw invalid("verifiable_credential", "is required");
      if (!["", "pending", "verified", "revoked"].includes(given.status))
        throw invalid("verifiable_credential.status", 'must be "pending", "verified" or "revoked"');
      return given.status === "revoked" ? revoke(given, caller) : issue(request, given, caller);
    }),

    unary(
      SsiAPI.method.importCredential,
      { access: "session" },
      async ({ id, json, description, createInParentId }, { caller }) => {
        const { problem, issuer } = await verifier.check(json, "json");
        if (problem) throw invalid("json", `is not a good credential: ${problem}`);
        const request = resourceRequest(
          id || randomUUID(),
          { json, issuer, status: "verified" },
          description,
          id ? undefined : createInParentId,
        );
        const resource = await store.write((tx) => {
          const target = id ? policy.require(tx, caller, Action.write, id, "id") : undefined;
          if (target && (!hasKind(target.kinds, Kind.credential) || tx.get(issued, target.id)))
            throw invalid("id", "must name an imported credential");
          return editor.save(tx, caller, request);
        });
        return { id: resource.id };
      },
    ),

    unary(
      SsiAPI.method.parseCredential,
      { access: "session" },
      async ({ credential, presentationPublicKey }, { caller }) => {
        if (credential.case === "url") throw unsupported("url", "way to fetch a credential");
        if (!credential.case) throw invalid("verifiable_presentation", "is required");
        const holderKey = presentationPublicKey
          ? parsePublicKey(presentationPublicKey, "presentation_public_key")
          : createPublicKey((sessions.get(store, caller.sessionId) as SessionRecord).publicKeyPem);
        const texts = textsIn(
          credential.value,
          credential.value.signature ? holderKey : undefined,
          "verifiable_presentation",
        );
        if (texts.length > limits.maxSessionCredentials)
          throw overLimit("too many credentials were presented", limits, "maxSessionCredentials");
        const verifiableCredential = texts.map(async (json) => {
          const { content, issuer, types, digest, problem } = await verifier.check(
            json,
            "verifiable_presentation.credential",
          );
          const status = verifier.isRevoked(store, digest) ? "revoked" : problem ? "pending" : "verified";
          const subjectJson = JSON.stringify(content.credentialSubject ?? {});
          return {
            id: typeof content.id === "string" ? content.id : "",
            status,
            type: [...types],
            issuerId: issuer,
            subjectJson,
            json,
            problem,
          };
        });
        return { verifiableCredential: await Promise.all(verifiableCredential) };
      },
    ),
  ];
}

/** Signing and checking happen outside the transaction. */
function requireUnchanged(tx: Transaction, id: string, before: IssuedCredential | undefined): void {
  const now = tx.get(issued, id);
  if (now?.json !== before?.json || now?.status !== before?.status)
    throw new VoltError(Code.Aborted, "the credential changed meanwhile; try again");
}
