// How the node authenticates at a provider's token endpoint (OpenID Connect Core, section 9), and reads a refusal.
import { messageOf } from "../../base/errors.js";

/** The names of the methods that use a client's secret, and of openid-client's function for each. */
export const clientAuthMethods = {
  client_secret_basic: "ClientSecretBasic",
  client_secret_post: "ClientSecretPost",
  client_secret_jwt: "ClientSecretJwt",
} as const;

export type ClientAuthMethod = keyof typeof clientAuthMethods;

/** What a provider said, or what was wrong with its answer. */
export interface Refusal {
  readonly reason: string;
  /** The provider rejected the client's authentication, so the code is still unused. */
  readonly isOfClient: boolean;
}

const maxReasonChars = 400;

/** A provider lists what any of its clients may use, and each client is registered for one of those. */
export function methodsToTry(chosen: ClientAuthMethod | undefined, listed: unknown): ClientAuthMethod[] {
  if (chosen) return [chosen];
  const takesPost = Array.isArray(listed) && listed.includes("client_secret_post");
  return takesPost ? ["client_secret_post", "client_secret_basic"] : ["client_secret_basic"];
}

/** Reads an error of openid-client. A provider's words can be in a redirect, a body or a WWW-Authenticate header. */
export async function refusalIn(thrown: unknown, clientSecret: string): Promise<Refusal> {
  const { cause, response } = thrown as { cause?: unknown; response?: Response };
  const status = (cause instanceof Response ? cause : response)?.status;
  const challenge: unknown = Array.isArray(cause) ? cause[0]?.parameters : undefined;
  const body: unknown = challenge ? await response?.json().catch(() => undefined) : undefined;
  const sources = [thrown, body, challenge] as ({ error?: unknown; error_description?: unknown } | undefined)[];
  const { error, error_description: description } = sources.find((each) => typeof each?.error === "string") ?? {};
  const said = [error, description].filter((each) => typeof each === "string" && each !== "").join(": ");
  const reason = said || (status ? `HTTP ${status}` : messageOf(cause instanceof Error ? cause : thrown));
  return {
    reason: JSON.stringify(
      (clientSecret ? reason.replaceAll(clientSecret, "(the secret)") : reason).slice(0, maxReasonChars),
    ),
    isOfClient:
      status === 401 || (status !== undefined && (error === "invalid_client" || error === "unauthorized_client")),
  };
}
