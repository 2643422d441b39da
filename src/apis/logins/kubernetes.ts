// Kubernetes's projected service-account tokens. They are checked offline, so one stays good after its pod has gone.
import { createLocalJWKSet, decodeProtectedHeader, errors, type JSONWebKeySet, jwtVerify } from "jose";
import { messageOf, quote, VoltError } from "../../base/errors.js";
import { wildcardMatcher } from "../../base/names.js";
import type { IssuerRecord, Issuers } from "./issuers.js";
import { refusedLogin, wrongRole } from "./parts.js";

export interface KubernetesBinding {
  readonly cluster: string;
  readonly audience: string;
  readonly namespaces: readonly string[];
  readonly accounts: readonly string[];
}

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
  let isSigned = false;
  try {
    const { kid } = decodeProtectedHeader(token);
    const keys = await issuers.published(cluster, (set) =>
      (set as unknown as JSONWebKeySet).keys.some((key) => key.kid === kid),
    );
    const { payload } = await jwtVerify(token, createLocalJWKSet(keys as unknown as JSONWebKeySet), {
      issuer: cluster.url,
      audience,
      algorithms,
      requiredClaims: ["exp", "sub"],
      currentDate: new Date(nowMs),
      clockTolerance: clockToleranceSeconds,
    });
    isSigned = true;
    const [, namespace = "", name = ""] = /^system:serviceaccount:([^:]+):([^:]+)$/.exec(payload.sub ?? "") ?? [];
    const said = payload["kubernetes.io"] as { namespace?: unknown; serviceaccount?: { name?: unknown } } | undefined;
    if (!name || said?.namespace !== namespace || said.serviceaccount?.name !== name)
      throw new Error("it is not a service account's");
    const account = `${namespace}/${name}`;
    const expiresMs = 1000 * (payload.exp ?? 0);
    if (expiresMs <= nowMs) throw new Error("it has expired");
    const isAmong = (patterns: readonly string[], text: string): boolean =>
      patterns.some((each) => wildcardMatcher(each)(text));
    if (!isAmong(namespaces, namespace) || !isAmong(accounts, name))
      throw new Error(`the role is not for ${quote(account)}`);
    return { account, expiresMs };
  } catch (error) {
    if (error instanceof VoltError) throw error;
    // Only a caller whose token the cluster signed learns more, such as that the role exists.
    isSigned ||= error instanceof errors.JWTClaimValidationFailed || error instanceof errors.JWTExpired;
    const faults: Record<string, string> = {
      aud: `its audience is not ${quote(audience)}`,
      iss: `its issuer is not ${quote(cluster.url)}`,
      exp: "it has expired, or has no expiry",
    };
    const why = faults[(error as { claim?: string }).claim ?? ""] ?? messageOf(error).slice(0, 200);
    throw refusedLogin(isSigned ? `the Kubernetes token is refused: ${why}` : wrongRole);
  }
}
