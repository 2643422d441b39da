import { randomUUID, X509Certificate } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { collect } from "../../base/async/collect.js";
import type { DerivedKeys } from "../../base/crypto/derived-keys.js";
import { invalid, notFound, quote } from "../../base/errors.js";
import { checkName } from "../../base/names.js";
import { sealedTable } from "../../core/store/sealed-table.js";
import type { Reader, Table } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import type { Issuer, IssuerSchema } from "../../gen/voltmesh/v1/login_api_pb.js";
import { discover, fetcher, fetchJson, isSafeUrl, unreachable } from "./fetch.js";
import { groupIds } from "./identities.js";
import { checkCount, type LoginParts, loginName } from "./parts.js";
import { type ClientAuthMethod, clientAuthMethods } from "./token-endpoint.js";

export interface OidcSettings {
  readonly clientId: string;
  readonly clientSecret: string;
  /** Without one, the node tries what the provider lists. */
  readonly clientAuthMethod?: ClientAuthMethod | undefined;
  readonly scopes: readonly string[];
  readonly rules: readonly Record<"claim" | "pattern" | "group", string>[];
}

export interface IssuerRecord {
  readonly name: string;
  /** New at each save. */
  readonly edition: string;
  readonly url: string;
  readonly caPem: string;
  readonly oidc?: OidcSettings;
  readonly cluster?: Record<"jwksUrl" | "bearerToken", string>;
}

/** A provider's discovery document, or a cluster's keys. */
type Published = Record<string, unknown>;

export const sourceOfIssuer = (name: string): string => `issuer ${name}`;

/** The OpenID providers and Kubernetes clusters that the node trusts, and their cached documents and keys. */
export class Issuers {
  readonly #issuers: Table<IssuerRecord>;
  /** By name. `good` is the last answer, which a failed request leaves in place. */
  readonly #fetched = new Map<
    string,
    {
      edition: string;
      askedMs: number;
      latest: Promise<Published>;
      good?: { value: Published; atMs: number } | undefined;
    }
  >();

  constructor(private readonly parts: LoginParts) {
    this.#issuers = issuersTable(parts.derivedKeys);
  }

  get(reader: Reader, name: string): IssuerRecord | undefined {
    return reader.get(this.#issuers, name);
  }

  async list(reader: Reader): Promise<IssuerRecord[]> {
    return (await collect(reader.scan(this.#issuers, { prefix: "" }))).map(([, issuer]) => issuer);
  }

  put(tx: Transaction, issuer: IssuerRecord): void {
    tx.put(this.#issuers, issuer.name, issuer);
  }

  async delete(tx: Transaction, name: string): Promise<void> {
    if (!this.get(tx, name)) throw notFound(`there is no issuer ${quote(name)}`);
    tx.delete(this.#issuers, name);
    this.#fetched.delete(name);
    await this.parts.leases.endAll(tx, sourceOfIssuer(name));
  }

  /** Cached while fresh and `isEnough`. Unauthenticated callers can cause requests, so those are rate-limited. */
  published(issuer: IssuerRecord, isEnough: (value: Published) => boolean = () => true): Promise<Published> {
    const { limits, now } = this.parts;
    const found = this.#fetched.get(issuer.name);
    const known = found?.edition === issuer.edition ? found : undefined;
    const isWithin = (atMs: number, ms: number): boolean => Math.abs(now() - atMs) < ms;
    if (known?.good && isWithin(known.good.atMs, limits.issuerCacheMs) && isEnough(known.good.value))
      return Promise.resolve(known.good.value);
    if (known && isWithin(known.askedMs, limits.issuerRetryMs)) return known.latest;
    const entry = { edition: issuer.edition, askedMs: now(), good: known?.good, latest: this.fetch(issuer) };
    this.#fetched.set(issuer.name, entry);
    return entry.latest.then((value) => {
      entry.good = { value, atMs: now() };
      return value;
    });
  }

  async fetch({ url, caPem, cluster }: IssuerRecord): Promise<Published> {
    const fetch = fetcher(caPem, this.parts);
    if (!cluster) return discover(fetch, url);
    const headers: Record<string, string> = cluster.bearerToken
      ? { authorization: `Bearer ${cluster.bearerToken}` }
      : {};
    const address = cluster.jwksUrl || String((await discover(fetch, url, headers)).jwks_uri);
    const keySet = await fetchJson(fetch, address, headers);
    if (!Array.isArray(keySet.keys)) throw unreachable(address, "its answer is not a set of keys");
    return keySet;
  }

  /** Checks what a caller has sent. */
  parse(given: Issuer | undefined): IssuerRecord {
    const { store, limits } = this.parts;
    if (!given?.kind.case) throw invalid("issuer, with oidc or cluster,", "is required");
    const { url, caPem, kind } = given;
    const common = {
      name: loginName("issuer.name", given.name),
      edition: randomUUID(),
      url: checkName("issuer.url", url, limits),
      caPem,
    };
    const dialled = (kind.case === "cluster" && kind.value.jwksUrl) || url;
    if (!URL.canParse(dialled) || !isSafeUrl(new URL(dialled)) || new URL(dialled).username)
      throw invalid("the issuer's URL", "must be HTTPS, or HTTP on loopback, with no user name");
    try {
      if (caPem) new X509Certificate(caPem);
    } catch {
      throw invalid("issuer.ca_pem", "must be a certificate in PEM");
    }
    if (kind.case === "cluster") {
      const { jwksUrl, bearerToken } = kind.value;
      if (!/^[!-~]*$/.test(bearerToken)) throw invalid("issuer.cluster.bearer_token", "must be one word of ASCII");
      return { ...common, cluster: { jwksUrl, bearerToken } };
    }
    const { clientId, clientSecret, scopes } = kind.value;
    const clientAuthMethod = (kind.value.clientAuthMethod || undefined) as ClientAuthMethod | undefined;
    if (clientAuthMethod && !Object.hasOwn(clientAuthMethods, clientAuthMethod))
      throw invalid("issuer.oidc.client_auth_method", `must be one of ${Object.keys(clientAuthMethods).join(", ")}`);
    if (clientAuthMethod && !clientSecret) throw invalid("issuer.oidc.client_auth_method", "needs a client secret");
    // With a public provider, anyone can have an account.
    if (kind.value.rules.length === 0)
      throw invalid("issuer.oidc.rules", 'must say who may log in; "sub" with "*" is everyone');
    const rules = checkCount("issuer.oidc.rules", kind.value.rules, limits).map(({ claim, pattern, group }) => ({
      claim: checkName("a rule's claim", claim, limits),
      pattern: checkName("a rule's pattern", pattern, limits),
      group: group && (groupIds(this.parts, store, [group])[0] as string),
    }));
    const wanted = [
      ...new Set(["openid", ...(scopes.length > 0 ? checkCount("scopes", scopes, limits) : ["email", "profile"])]),
    ];
    return {
      ...common,
      oidc: {
        clientId: checkName("issuer.oidc.client_id", clientId, limits),
        clientSecret,
        clientAuthMethod,
        scopes: wanted,
        rules,
      },
    };
  }
}

/** Leaves out the secrets. */
export function issuerMessage({
  name,
  url,
  caPem,
  oidc,
  cluster,
}: IssuerRecord): MessageInitShape<typeof IssuerSchema> {
  if (!oidc) return { name, url, caPem, kind: { case: "cluster", value: { jwksUrl: cluster?.jwksUrl } } };
  const { clientId, clientAuthMethod, scopes, rules } = oidc;
  return {
    name,
    url,
    caPem,
    kind: { case: "oidc", value: { clientId, clientAuthMethod, scopes: [...scopes], rules: [...rules] } },
  };
}

export function issuersTable(keys: DerivedKeys): Table<IssuerRecord> {
  return sealedTable("issuers", keys.secret("logins"));
}
