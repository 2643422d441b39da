import { randomUUID } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { collect } from "../../base/async/collect.js";
import { hashOfBearer, newBearerSecret } from "../../base/crypto/bearer.js";
import { failedPrecondition, invalid, notFound, quote } from "../../base/errors.js";
import { overLimit } from "../../base/limits.js";
import { checkName } from "../../base/names.js";
import { checkNetworks } from "../../base/networks.js";
import { requireNetworks } from "../../core/auth/identity/authenticator.js";
import type { LeaseTerms } from "../../core/auth/identity/leases.js";
import type { Inspection } from "../../core/store/inspection.js";
import { jsonTable, keyOf, type Reader } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import type { CreateSecretIdRequest, LoginRequest_Role, Role, RoleSchema } from "../../gen/voltmesh/v1/login_api_pb.js";
import type { Credentials } from "../../rpc/exchange.js";
import { groupIds, newIdentity } from "./identities.js";
import type { Issuers } from "./issuers.js";
import type { KubernetesBinding } from "./kubernetes.js";
import {
  checkCount,
  hourMs,
  type LoginParts,
  lifetimes,
  loginName,
  refusedLogin,
  type VerifiedProof,
  wrongRole,
} from "./parts.js";

export interface RoleRecord {
  readonly name: string;
  readonly id: string;
  readonly did: string;
  readonly networks: readonly string[];
  readonly ttlMs: number;
  readonly maxMs: number;
  readonly kubernetes?: KubernetesBinding | undefined;
}

const roles = jsonTable<RoleRecord>("roles");
/** From a role's id, and from its identity's DID. */
const roleNames = jsonTable<string>("role-names");
/** Keyed by the role's id and the secret id's hash. One that is used up is deleted. */
const secretIds = jsonTable<{ madeMs?: number; expiresMs: number; uses: number; networks: readonly string[] }>(
  "secret-ids",
);

const secretIdSeconds = 30 * 60;

const sourceOf = ({ name }: RoleRecord): string => `role ${name}`;

/** Roles, with which workloads log in. */
export class Roles {
  constructor(
    private readonly parts: LoginParts,
    private readonly issuers: Issuers,
  ) {}

  /** By id, by its identity's DID, or by name. */
  find(reader: Reader, reference: string): RoleRecord | undefined {
    return reader.get(roles, reader.get(roleNames, reference) ?? reference.normalize().toLowerCase());
  }

  require(reader: Reader, reference: string): RoleRecord {
    const role = this.find(reader, reference);
    if (!role) throw notFound(`there is no role ${quote(reference)}`);
    return role;
  }

  async list(reader: Reader): Promise<RoleRecord[]> {
    return (await collect(reader.scan(roles, { prefix: "" }))).map(([, role]) => role);
  }

  async save(tx: Transaction, given: Role | undefined): Promise<RoleRecord> {
    if (!given) throw invalid("role", "is required");
    const { parts } = this;
    const name = loginName("role.name", given.name);
    const maxSeconds = given.maxTtlSeconds || Math.max(given.ttlSeconds, (30 * 24 * hourMs) / 1000);
    const fields = {
      ...lifetimes(given.ttlSeconds || Math.min(maxSeconds, hourMs / 1000), maxSeconds, parts.limits),
      networks: this.#networks(given.networks),
      kubernetes: given.kubernetes && this.#binding(tx, given.kubernetes),
    };
    const before = tx.get(roles, name) ?? { name, id: randomUUID(), did: await newIdentity(parts, tx, name) };
    const role = { ...before, ...fields };
    await parts.identities.setGroups(tx, role.did, groupIds(parts, tx, given.groups));
    tx.put(roles, name, role);
    for (const key of [role.id, role.did]) tx.put(roleNames, key, name);
    return role;
  }

  async delete(tx: Transaction, role: RoleRecord): Promise<void> {
    tx.delete(roles, role.name);
    for (const key of [role.id, role.did]) tx.delete(roleNames, key);
    for await (const [key] of tx.scan(secretIds, { prefix: keyOf(role.id, "") })) tx.delete(secretIds, key);
    await this.parts.leases.endAll(tx, sourceOf(role), role.did);
  }

  async newSecretId(
    tx: Transaction,
    role: RoleRecord,
    request: CreateSecretIdRequest,
  ): Promise<{ secretId: string; expiresMs: number }> {
    const { limits, now } = this.parts;
    if (role.kubernetes) throw failedPrecondition("that role takes Kubernetes tokens, and no secret ids");
    const expiresMs = now() + lifetimes(0, request.ttlSeconds || secretIdSeconds, limits).maxMs;
    let unused = 0;
    for await (const [key, each] of tx.scan(secretIds, { prefix: keyOf(role.id, "") })) {
      if (each.expiresMs > now()) unused++;
      else tx.delete(secretIds, key);
    }
    if (unused >= limits.maxSecretIds)
      throw overLimit("the role has too many unused secret ids", limits, "maxSecretIds");
    const { text, hash } = newBearerSecret("vms_");
    tx.put(secretIds, keyOf(role.id, hash), {
      madeMs: now(),
      expiresMs,
      uses: request.uses || 1,
      networks: this.#networks(request.networks),
    });
    return { secretId: text, expiresMs };
  }

  async prove({ role: reference, proof }: LoginRequest_Role, credentials: Credentials): Promise<VerifiedProof> {
    const { store, audit, now } = this.parts;
    const role = this.find(store, reference);
    const cluster = role?.kubernetes && this.issuers.get(store, role.kubernetes.cluster);
    function termsFor(tx: Transaction, because: string, more: readonly string[] = []): LeaseTerms {
      const current = tx.get(roles, role?.name ?? "");
      if (!current || JSON.stringify(current) !== JSON.stringify(role))
        throw refusedLogin("the role has changed; try again");
      const networks = [current.networks, more].filter(({ length }) => length > 0);
      requireNetworks(networks, credentials);
      return { ...current, source: sourceOf(current), because, networks };
    }

    if (proof.case === "kubernetesToken" && role?.kubernetes && cluster?.cluster) {
      const { accountIn } = await import("./kubernetes.js");
      const { account, expiresMs } = await accountIn(proof.value.trim(), role.kubernetes, cluster, this.issuers, now());
      const maxMs = Math.min(role.maxMs, expiresMs - now());
      return (tx) => ({ ...termsFor(tx, `${cluster.name} vouched for it, as ${quote(account)}`), maxMs });
    }
    const key =
      proof.case === "secretId" && role && !role.kubernetes ? keyOf(role.id, hashOfBearer(proof.value.trim())) : "";
    return (tx) => {
      const secret = tx.get(secretIds, key);
      if (!secret || store.clock.hasEnded(secret.expiresMs, secret.madeMs)) {
        // The caller is told less. An unknown name is left out, since it may be a secret in the wrong field.
        const why = role
          ? `${secret ? "an expired" : "an unknown or used"} proof for the role ${quote(role.name)}`
          : "there is no such role";
        audit.refusal({ principal: "", sessionId: "", address: credentials.address }, `Login: ${why}`);
        throw refusedLogin(wrongRole);
      }
      if (secret.uses > 1) tx.put(secretIds, key, { ...secret, uses: secret.uses - 1 });
      else tx.delete(secretIds, key);
      return termsFor(tx, "it gave a secret id", secret.networks);
    };
  }

  message(
    reader: Reader,
    { name, id, did, networks, ttlMs, maxMs, kubernetes }: RoleRecord,
  ): MessageInitShape<typeof RoleSchema> {
    return {
      name,
      roleId: id,
      identityDid: did,
      groups: this.parts.identities.directGroupsOf(reader, did),
      networks: [...networks],
      ttlSeconds: ttlMs / 1000,
      maxTtlSeconds: maxMs / 1000,
      kubernetes: kubernetes && {
        ...kubernetes,
        namespaces: [...kubernetes.namespaces],
        accounts: [...kubernetes.accounts],
      },
    };
  }

  #networks(given: readonly string[]): string[] {
    return checkNetworks("networks", checkCount("networks", given, this.parts.limits));
  }

  #binding(reader: Reader, given: KubernetesBinding): KubernetesBinding {
    const { limits } = this.parts;
    const cluster = loginName("role.kubernetes.cluster", given.cluster);
    if (!this.issuers.get(reader, cluster)?.cluster) throw notFound(`there is no cluster ${quote(cluster)}`);
    const [namespaces, accounts] = (["namespaces", "accounts"] as const).map((field) => {
      if (given[field].length === 0) throw invalid(`role.kubernetes.${field}`, 'is required; "*" is all');
      return checkCount(field, given[field], limits).map((each) => checkName(`role.kubernetes.${field}`, each, limits));
    }) as [string[], string[]];
    return { cluster, audience: checkName("role.kubernetes.audience", given.audience, limits), namespaces, accounts };
  }
}

export async function checkRoles(inspection: Inspection): Promise<void> {
  inspection.derives(roleNames);
  for await (const [name, { id, did }] of inspection.records(roles))
    for (const key of [id, did]) inspection.expected.put(roleNames, key, name);
}
