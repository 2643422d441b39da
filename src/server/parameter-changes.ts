import { isDeepStrictEqual } from "node:util";
import { type DescField, type DescMethod, isFieldSet } from "@bufbuild/protobuf";
import { isDerivedDid, isVoltDid } from "../base/crypto/did.js";
import { Code, invalid, quote, VoltError } from "../base/errors.js";
import { type Limits, overLimit } from "../base/limits.js";
import { checkName } from "../base/names.js";
import { Networks } from "../base/networks.js";
import { defaultParameters, type ParameterValues, type Quota, type StorageQuota } from "../base/parameter-values.js";
import { namesMethod } from "../core/parameters/method-rates.js";
import {
  type FileQuota,
  PolicyDecision,
  type RelayQuota,
  type VoltParameters,
  VoltParametersSchema,
} from "../gen/tdx/volt_api/volt/v1/volt_pb.js";

/** What a SaveParameters request would change. */
export type ParameterChanges = Partial<ParameterValues & Pick<VoltParameters, "name" | "description" | "keyStrategy">>;

const settable = [...Object.keys(defaultParameters), "name", "description", "keyStrategy"];
const firstExtension = 1000;
/** These are new at each start, so a copy that is saved back may well be stale. */
const perStart = ["startTime", "certPem"];
const flags: Partial<Record<string, string>> = {
  fixed_host: "--advertise",
  address: "--advertise",
  grpc_port: "--port",
  http_port: "--http-port",
  location: "--data",
  http_server_secure: "--http-cert and --http-key",
  http_cert_path: "--http-cert",
  http_key_path: "--http-key",
};

/**
 * The fields that the request sets to something new. One that cannot be honoured is refused by name. In a pool, those
 * in the mask count as new, since another member's flag may say otherwise.
 */
export function changesIn(
  given: VoltParameters,
  mask: readonly string[],
  current: VoltParameters,
  isPooled: boolean,
): ParameterChanges {
  const { fields } = VoltParametersSchema;
  const unknown = mask.find((name) => !fields.some((field) => field.name === name));
  if (unknown !== undefined) throw invalid("update_mask", `names ${quote(unknown)}, which is not a parameter`);
  // Proto3 cannot tell "leave it" from "turn it off", so only a whole copy, which has the id, turns things off.
  const meant = (field: DescField): boolean =>
    mask.length > 0 ? mask.includes(field.name) : isFieldSet(given, field) || (given.id !== "" && isClearable(field));

  const changes: Record<string, unknown> = {};
  for (const field of fields.filter(meant)) {
    const key = field.localName as keyof VoltParameters;
    // The code is never shown, so it cannot be compared.
    const isNew = key === "authenticateChallenge" || (isPooled && mask.length > 0 && key in defaultParameters);
    if (perStart.includes(key) || (!isNew && isDeepStrictEqual(given[key], current[key]))) continue;
    if (!settable.includes(key)) {
      const flag = flags[field.name];
      throw new VoltError(
        Code.Unimplemented,
        `parameters.${field.name} cannot be changed${flag ? ` while the node runs; start it with ${flag}` : " on this node"}`,
      );
    }
    if (key === "relayQuota") changes[key] = given.relayQuota.map(quotaOf);
    else changes[key] = key === "fileQuota" ? given.fileQuota.map(storageQuotaOf) : given[key];
  }
  return changes;
}

function quotaOf({ identityDid, maxTunnels, maxBytesPerSecond }: RelayQuota): Quota {
  if (maxBytesPerSecond > Number.MAX_SAFE_INTEGER || (maxBytesPerSecond > 0 && maxBytesPerSecond < 1024))
    throw invalid("parameters.relay_quota.max_bytes_per_second", "must be 0, or from 1024 to 2^53");
  return { identityDid, maxTunnels, maxBytesPerSecond: Number(maxBytesPerSecond) };
}

function storageQuotaOf({ identityDid, maxBytes }: FileQuota): StorageQuota {
  if (maxBytes === undefined) return { identityDid };
  if (maxBytes > Number.MAX_SAFE_INTEGER) throw invalid("parameters.file_quota.max_bytes", "must be under 2^53");
  return { identityDid, maxBytes: Number(maxBytes) };
}

/** Any other kind of DID belongs to whoever claims it first. */
export function checkOperators(field: string, dids: readonly string[], limits: Limits): void {
  if (dids.length > limits.maxTrustedOperators)
    throw overLimit("there are too many operators", limits, "maxTrustedOperators");
  const bad = dids.find((did) => !isDerivedDid(did));
  if (bad !== undefined) throw invalid(field, `must be a DID that voltmesh has derived from a key, not ${quote(bad)}`);
}

export function checkOrigins(field: string, origins: readonly string[], limits: Limits): void {
  if (origins.length > limits.maxHttpOrigins) throw overLimit("there are too many origins", limits, "maxHttpOrigins");
  const bad = origins.find((each) => each !== "*" && !(URL.canParse(each) && new URL(each).origin === each));
  if (bad !== undefined)
    throw invalid(field, `must be "*", or like "https://app.example" with no path, not ${quote(bad)}`);
}

function checkOneEach(name: string, quotas: readonly { identityDid: string }[]): void {
  const dids = quotas.map(({ identityDid }) => identityDid);
  if (new Set(dids).size < dids.length || dids.some((did) => did && !isVoltDid(did)))
    throw invalid(`parameters.${name}`, "must have one entry for each DID, and at most one with none");
}

function checkRelayRules({ relayAllow = [], relayDeny = [], relayQuota = [] }: ParameterChanges, limits: Limits): void {
  if (Math.max(relayAllow.length, relayDeny.length, relayQuota.length) > limits.maxRelayRules)
    throw overLimit("the relay would have too many rules", limits, "maxRelayRules");
  for (const [name, list] of Object.entries({ relay_allow: relayAllow, relay_deny: relayDeny })) {
    const bad = list.find((text) => !new Networks().add(text));
    if (bad !== undefined)
      throw invalid(`parameters.${name}`, `must hold networks such as 10.0.0.0/8, not ${quote(bad)}`);
  }
  checkOneEach("relay_quota", relayQuota);
}

/** Whether an empty value in a whole copy means "clear it". */
function isClearable({ localName, number }: DescField): boolean {
  return (
    settable.includes(localName) &&
    // A client that knows no extensions drops them from the copy that it saves back.
    number < firstExtension &&
    !["authenticateChallenge", "keyStrategy", "catchAllAuthDecision"].includes(localName)
  );
}

/** Refuses changes that make no sense, by themselves or with the rest. */
export function checkChanges(
  changes: ParameterChanges,
  current: ParameterValues,
  methods: readonly DescMethod[],
  limits: Limits,
): void {
  const next = { ...current, ...changes };
  if (changes.name !== undefined) checkName("parameters.name", changes.name, limits);
  if (changes.authenticateChallenge)
    checkName("parameters.authenticate_challenge", changes.authenticateChallenge, limits);
  if (![PolicyDecision.PROMPT, PolicyDecision.PERMIT, PolicyDecision.DENY].includes(next.catchAllAuthDecision))
    throw invalid("parameters.catch_all_auth_decision", "must be PROMPT, PERMIT or DENY");
  if (
    next.requireAuthenticateChallenge &&
    !next.authenticateChallenge &&
    ("requireAuthenticateChallenge" in changes || "authenticateChallenge" in changes)
  ) {
    throw invalid("parameters.require_authenticate_challenge", "needs an authenticate_challenge");
  }
  checkRelayRules(changes, limits);
  if (next.fileQuota.length > limits.maxFileQuotas)
    throw overLimit("there would be too many quotas", limits, "maxFileQuotas");
  checkOperators("parameters.trusted_operators", next.trustedOperators, limits);
  checkOrigins("parameters.http_origins", next.httpOrigins, limits);
  checkOneEach("file_quota", next.fileQuota);
  if (changes.relayOpen && !next.hasRelay) throw invalid("parameters.relay_open", "needs has_relay");
  if (
    changes.httpAddressOverride &&
    !(/^https?:\/\/\S+$/.test(changes.httpAddressOverride) && URL.canParse(changes.httpAddressOverride))
  ) {
    throw invalid("parameters.http_address_override", "must be an http or https URL");
  }
  if (changes.keyStrategy !== undefined && !["file", "passphrase"].includes(changes.keyStrategy))
    throw invalid("parameters.key_strategy", 'must be "file" or "passphrase"');
  const rates = changes.grpcRpcRateLimit ?? [];
  if (rates.length > methods.length)
    throw invalid("parameters.grpc_rpc_rate_limit", "has more entries than the node has methods");
  for (const { methodFullName: name } of rates) {
    if (!methods.some((method) => namesMethod(name, method))) {
      throw invalid(
        "parameters.grpc_rpc_rate_limit",
        `names ${quote(name)}, which is not a method such as "/VoltAPI/GetResource"`,
      );
    }
  }
}
