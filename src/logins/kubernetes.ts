// Kubernetes's projected service-account tokens. They are checked offline, so one stays good after its pod has gone.
import { createLocalJWKSet, decodeProtectedHeader, type JSONWebKeySet, jwtVerify } from "jose";
import { messageOf, quote, VoltError } from "../errors.js";
import { wildcardMatcher } from "../resources/names.js";
import type { IssuerRecord, Issuers } from "./issuers.js";
import { refusedLogin } from "./parts.js";
import type { KubernetesBinding } from "./roles.js";

/** All that the API server can sign with. */
const algorithms = ["RS256", "ES256", "ES384", "ES512"];
const clockToleranceSeconds = 60;

/** The account that a token is for, as "namespace/name", and when the token ends. */
export async function accountIn(
  token: string,
  { audience, namespaces, accounts }: KubernetesBinding,
  cluster: IssuerRecord,
  issuers: Issuers,
  nowMs: number,
): Promise<{ account: string; expiresMs: number }> {
  try {
    const { kid } = decodeProtectedHeader(token);
    const keys = await issuers.published(cluster, (set) =>
      (set as unknown as JSONWebKeySet).keys.some((key) => key.kid === kid),
    );
    const { payload } = await jwtVerify(token, createLocalJWKSet(keys as unknown as JSONWebKeySet), {
      ...{ issuer: cluster.url, audience, algorithms, requiredClaims: ["exp", "sub"] },
      ...{ currentDate: new Date(nowMs), clockTolerance: clockToleranceSeconds },
    });
    const [, namespace = "", name = ""] = /^system:serviceaccount:([^:]+):([^:]+)$/.exec(payload.sub ?? "") ?? [];
    const said = payload["kubernetes.io"] as { namespace?: unknown; serviceaccount?: { name?: unknown } } | undefined;
    if (!name || said?.namespace !== namespace || said.serviceaccount?.name !== name)
      throw new Error("it is not a service account's");
    const [account, expiresMs] = [`${namespace}/${name}`, 1000 * (payload.exp ?? 0)];
    if (expiresMs <= nowMs) throw new Error("it has expired");
    const isAmong = (patterns: readonly string[], text: string): boolean =>
      patterns.some((each) => wildcardMatcher(each)(text));
    if (!isAmong(namespaces, namespace) || !isAmong(accounts, name))
      throw new Error(`the role is not for ${quote(account)}`);
    return { account, expiresMs };
  } catch (error) {
    throw error instanceof VoltError
      ? error
      : refusedLogin(`the Kubernetes token is refused: ${messageOf(error).slice(0, 200)}`);
  }
}
