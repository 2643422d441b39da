import type { Configuration, ServerMetadata } from "openid-client";
import { sha256 } from "../../base/crypto/keys.js";
import { invalid, notFound, permissionDenied, quote, VoltError } from "../../base/errors.js";
import { wildcardMatcher } from "../../base/names.js";
import { jsonTable } from "../../core/store/table.js";
import type { BeginOidcLoginRequest, LoginRequest_Answer } from "../../gen/voltmesh/v1/login_api_pb.js";
import { fetcher, isSafeUrl, unreachable } from "./fetch.js";
import { newIdentity } from "./identities.js";
import { type IssuerRecord, type Issuers, type OidcSettings, sourceOfIssuer } from "./issuers.js";
import { type LoginParts, personsLease, refusedLogin, type VerifiedProof } from "./parts.js";
import { LoginTickets } from "./tickets.js";
import { type ClientAuthMethod, clientAuthMethods, methodsToTry, refusalIn } from "./token-endpoint.js";

type Claims = Record<string, unknown> & { readonly sub: string };
type Provider = IssuerRecord & { readonly oidc: OidcSettings };

interface PendingLogin {
  readonly name: string;
  readonly edition: string;
  readonly redirectUri: string;
  readonly checks: Record<"pkceCodeVerifier" | "expectedState" | "expectedNonce", string>;
}

/** A subject's DID and last groups, by the hash of issuer URL and subject. Not by email address, which can change hands. */
const subjects = jsonTable<{ did: string; groups: string[] }>("oidc-subjects");

const library = (): Promise<typeof import("openid-client")> => import("openid-client");

/** The authorization code flow, with PKCE. The node is the provider's client; the caller only carries the browser's address. */
export class OidcLogins {
  readonly #tickets: LoginTickets<PendingLogin>;

  constructor(
    private readonly parts: LoginParts,
    private readonly issuers: Issuers,
  ) {
    this.#tickets = new LoginTickets(parts);
  }

  async providers(): Promise<Provider[]> {
    return (await this.issuers.list(this.parts.store)).filter(
      (issuer): issuer is Provider => issuer.oidc !== undefined,
    );
  }

  async begin({ provider: wanted, redirectUri }: BeginOidcLoginRequest): Promise<{ url: string; ticket: string }> {
    const all = await this.providers();
    const [provider, second] = all.filter(({ name }) => [name, ""].includes(wanted.normalize().toLowerCase()));
    if (!provider || second)
      throw notFound(
        all.length > 0
          ? `name one of the node's OpenID providers: ${all.map(({ name }) => name).join(", ")}`
          : "the node has no OpenID provider",
      );
    const back = URL.canParse(redirectUri) && redirectUri.length <= 2048 ? new URL(redirectUri) : undefined;
    if (!back || !isSafeUrl(back) || back.search || back.hash)
      throw invalid("redirect_uri", "must be HTTPS, or HTTP on loopback, with no query");
    const [client, config] = await Promise.all([library(), this.#configOf(provider)]);
    const checks = {
      pkceCodeVerifier: client.randomPKCECodeVerifier(),
      expectedState: client.randomState(),
      expectedNonce: client.randomNonce(),
    };
    const url = client.buildAuthorizationUrl(config, {
      redirect_uri: back.href,
      scope: provider.oidc.scopes.join(" "),
      state: checks.expectedState,
      nonce: checks.expectedNonce,
      code_challenge: await client.calculatePKCECodeChallenge(checks.pkceCodeVerifier),
      code_challenge_method: "S256",
    });
    // A browser will be sent there.
    if (!isSafeUrl(url)) throw unreachable(provider.url, "its sign-in page is not HTTPS");
    const { name, edition } = provider;
    return { url: url.href, ticket: this.#tickets.issue({ name, edition, redirectUri: back.href, checks }) };
  }

  prove({ ticket, answer }: LoginRequest_Answer): Promise<VerifiedProof> {
    const { parts, issuers } = this;
    const changed = refusedLogin("the provider's settings have changed; begin again");
    return this.#tickets.redeem(ticket, async (pending) => {
      const provider = issuers.get(parts.store, pending.name) as Provider | undefined;
      if (provider?.edition !== pending.edition) throw changed;
      const claims = await this.#claimsFor(provider, pending, answer);
      const { rules } = provider.oidc;
      const name = nameIn(claims);
      const met = rules.filter((rule) => meets(claims, rule));
      if (met.length === 0) throw permissionDenied(`no rule of the node lets ${quote(name)} in from ${provider.name}`);
      const subject = sha256(JSON.stringify([provider.url, claims.sub])).toString("hex");
      return async (tx) => {
        if (issuers.get(tx, pending.name)?.edition !== pending.edition) throw changed;
        const last = tx.get(subjects, subject);
        const did = parts.identities.find(tx, last?.did ?? "")?.id ?? (await newIdentity(parts, tx, name));
        const groupsIn = (list: OidcSettings["rules"]): string[] => list.flatMap(({ group }) => group || []);
        await parts.identities.setGroups(tx, did, groupsIn(met), [...groupsIn(rules), ...(last?.groups ?? [])]);
        tx.put(subjects, subject, { did, groups: groupsIn(met) });
        const because = `${provider.name} vouched for it, as ${quote(claims.sub)}`;
        // The node never asks the provider again, so a removed user's session must end soon.
        return {
          did,
          name,
          source: sourceOfIssuer(provider.name),
          because,
          ttlMs: personsLease.ttlMs,
          maxMs: personsLease.ttlMs,
        };
      };
    });
  }

  async #claimsFor(provider: Provider, pending: PendingLogin, answer: string): Promise<Claims> {
    if (!URL.canParse(answer)) throw invalid("oidc.answer", "must be the URL that the provider sent the browser to");
    const { config, accessToken, claims } = await this.#redeemCode(provider, pending, answer);
    if (!config.serverMetadata().userinfo_endpoint) return merged(claims, {});
    try {
      return merged(claims, await (await library()).fetchUserInfo(config, accessToken, claims.sub));
    } catch (thrown) {
      if (settles(claims, provider.oidc.rules)) return merged(claims, {});
      const { reason } = await refusalIn(thrown, provider.oidc.clientSecret);
      throw refusedLogin(
        `${provider.name}'s ID token lacks a claim that the rules need, and its UserInfo failed: ${reason}`,
      );
    }
  }

  async #redeemCode(
    provider: Provider,
    { redirectUri, checks }: PendingLogin,
    answer: string,
  ): Promise<{ config: Configuration; accessToken: string; claims: Claims }> {
    const { clientSecret, clientAuthMethod } = provider.oidc;
    const client = await library();
    const listed = (await this.issuers.published(provider)).token_endpoint_auth_methods_supported;
    const reasons = new Set<string>();
    for (const method of clientSecret ? methodsToTry(clientAuthMethod, listed) : [undefined]) {
      const config = await this.#configOf(provider, method);
      try {
        const tokens = await client.authorizationCodeGrant(
          config,
          new URL(new URL(answer).search, redirectUri),
          checks,
        );
        return { config, accessToken: tokens.access_token, claims: tokens.claims() as Claims };
      } catch (thrown) {
        const { cause } = thrown as { cause?: unknown };
        if (cause instanceof VoltError) throw cause;
        if (thrown instanceof VoltError) throw thrown;
        const { reason, isOfClient } = await refusalIn(thrown, clientSecret);
        reasons.add(isOfClient && method ? `${reason} (to ${method})` : reason);
        if (!isOfClient) break;
      }
    }
    throw refusedLogin(`${provider.name} did not vouch for you: ${[...reasons].join(", then ")}`);
  }

  async #configOf(provider: Provider, method?: ClientAuthMethod): Promise<Configuration> {
    const { clientId, clientSecret } = provider.oidc;
    const client = await library();
    const server = (await this.issuers.published(provider)) as unknown as ServerMetadata;
    const proof = method ? client[clientAuthMethods[method]](clientSecret) : client.None();
    const config = new client.Configuration(server, clientId, undefined, proof);
    config[client.customFetch] = fetcher(provider.caPem, this.parts);
    // That fetch has its own rule, which allows loopback.
    client.allowInsecureRequests(config);
    client.enableNonRepudiationChecks(config);
    return config;
  }
}

function merged(idToken: Claims, userInfo: object): Claims {
  // An address and its `email_verified` must come from the same source.
  const { email, email_verified } = ("email_verified" in idToken ? idToken : { ...idToken, ...userInfo }) as Claims;
  return { ...userInfo, ...idToken, email: email_verified === true ? email : undefined };
}

/** Whether UserInfo could change neither the decision nor the groups. A policy may forbid a group something. */
function settles(idToken: Claims, rules: OidcSettings["rules"]): boolean {
  const open = rules.filter(({ claim }) => !Object.hasOwn(idToken, claim === "email" ? "email_verified" : claim));
  const isIn = rules.some((rule) => meets(merged(idToken, {}), rule));
  return open.length === 0 || (isIn && open.every(({ group }) => !group));
}

function meets(claims: Claims, { claim, pattern }: OidcSettings["rules"][number]): boolean {
  const fold = (text: string): string =>
    claim === "email" ? text.replace(/[A-Z]/g, (letter) => letter.toLowerCase()) : text;
  const matches = wildcardMatcher(fold(pattern));
  const values = Object.hasOwn(claims, claim) ? [claims[claim]].flat() : [];
  return values.some((value) => ["string", "number", "boolean"].includes(typeof value) && matches(fold(String(value))));
}

function nameIn({ email, preferred_username, sub }: Claims): string {
  const name = [email, preferred_username, sub].find((each) => typeof each === "string" && each !== "") as string;
  return name.replace(/\p{Cc}/gu, "_").slice(0, 200);
}
