import type { KeyObject } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { fingerprintOf, parsePublicKey, publicKeyPem } from "../../../base/crypto/keys.js";
import { invalid, unsupported } from "../../../base/errors.js";
import { AliasType, canonicalTerm } from "../../../base/kinds.js";
import type { Limits } from "../../../base/limits.js";
import { checkName, wildcardMatcher } from "../../../base/names.js";
import {
  type IdentityAlias,
  type IdentityAliasSchema,
  PolicyDecision,
} from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";

/** A key of an identity, a group that it is in, or another name for it, as it is stored. */
export interface Alias {
  /** 0 until it is stored. */
  readonly id: number;
  readonly type: string;
  /** A key's fingerprint, a group's DID, or any text. */
  readonly text: string;
  readonly publicKeyPem: string;
  readonly issuerId: string;
  readonly authenticate: PolicyDecision;
  readonly description: string;
}

export const isKey = ({ type }: Alias): boolean => type === AliasType.key;
export const isDenied = (alias: Alias | undefined): boolean => alias?.authenticate === PolicyDecision.DENY;
/** A key that can authenticate as its identity. */
export const isUsableKey = (alias: Alias): boolean => isKey(alias) && !isDenied(alias);
export const isGroup = ({ type }: Alias): boolean => type === AliasType.group;
export const sameAlias = (a: Alias, b: Alias): boolean => a.type === b.type && a.text === b.text;

export function plainAlias(type: string, text: string, issuerId: string): Alias {
  return { id: 0, type, text, issuerId, publicKeyPem: "", authenticate: PolicyDecision.UNKNOWN, description: "" };
}

export function keyAlias(key: KeyObject, issuerId: string, authenticate = PolicyDecision.UNKNOWN): Alias {
  return { ...plainAlias(AliasType.key, fingerprintOf(key), issuerId), publicKeyPem: publicKeyPem(key), authenticate };
}

export function parseAlias(given: IdentityAlias, issuerId: string, limits: Limits): Alias {
  const { publicKey, authenticate, description } = given;
  if (given.privateKey) throw unsupported("identity.alias.private_key", "place for callers' private keys");
  if (description) checkName("identity.alias.description", description, limits);
  const type = canonicalTerm(given.aliasType) || (publicKey && AliasType.key);
  if (type === AliasType.key) {
    if (authenticate > PolicyDecision.DENY || authenticate < 0)
      throw invalid("identity.alias.authenticate", "must be PERMIT, DENY, PROMPT or unset");
    return { ...keyAlias(parsePublicKey(publicKey, "identity.alias.public_key"), issuerId, authenticate), description };
  }
  if (publicKey || authenticate)
    throw invalid("identity.alias", `can have public_key or authenticate only with the type ${AliasType.key}`);
  const text = checkName("identity.alias.alias", given.alias, limits);
  return { ...plainAlias(checkName("identity.alias.alias_type", type, limits), text, issuerId), description };
}

/** A test of each field that is set in `wanted`. With `patterns`, a "*" in its `alias` is any text. */
export function aliasMatcher(wanted: IdentityAlias, field: string, patterns: boolean): (alias: Alias) => boolean {
  const fingerprint = wanted.publicKey && fingerprintOf(parsePublicKey(wanted.publicKey, `${field}.public_key`));
  const matchesText = patterns ? wildcardMatcher(wanted.alias) : (text: string): boolean => text === wanted.alias;
  return (alias) =>
    (!wanted.id || alias.id === wanted.id) &&
    (!wanted.aliasType || alias.type === canonicalTerm(wanted.aliasType)) &&
    (fingerprint ? isKey(alias) && alias.text === fingerprint : !wanted.alias || matchesText(alias.text)) &&
    (!patterns || !wanted.issuerId || alias.issuerId === wanted.issuerId) &&
    (!patterns || !wanted.description || alias.description === wanted.description) &&
    (!patterns || !wanted.authenticate || alias.authenticate === wanted.authenticate);
}

export function aliasMessage(
  identityDid: string,
  { type, text, publicKeyPem, ...rest }: Alias,
): MessageInitShape<typeof IdentityAliasSchema> {
  return { ...rest, identityDid, aliasType: type, alias: text, publicKey: publicKeyPem };
}
