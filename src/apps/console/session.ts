// Signing in. The key is made in the page, and is kept for this tab alone.

import { Code, hasCode } from "../../base/errors.js";
import {
  type ClientConfig,
  discover,
  join,
  type LoginAPI,
  type LoginProof,
  login,
  type ServiceClient,
  VoltAPI,
  VoltClient,
  withLoginApi,
} from "../../client/browser/index.js";

const storageKey = "voltmesh console";
const ticketKey = "voltmesh ticket";
/** A closed tab cannot sign out. */
const sessionLifeMs = 12 * 3600_000;

/** The HTTP port, which a proxy may have put under a path. */
export const nodeAddress = new URL("..", location.href).href.replace(/\/$/, "");

/** From a one-time link or a provider's answer if the page was opened with one, and otherwise from earlier in this tab. */
export async function signIn(): Promise<ClientConfig | undefined> {
  const link = new URLSearchParams(location.hash.slice(1));
  const answer = location.href;
  const ticket = sessionStorage.getItem(ticketKey);
  const [code, id, key] = ["code", "node", "key"].map((name) => link.get(name));
  const isAnswer = ticket && new URLSearchParams(location.search).has("state");
  if (!isAnswer && !(code && id && key)) return JSON.parse(sessionStorage.getItem(storageKey) ?? "null") ?? undefined;
  history.replaceState(null, "", `${location.pathname}#/files`);
  sessionStorage.removeItem(ticketKey);
  return isAnswer
    ? logIn(() => ({ case: "oidc", value: { ticket, answer } }))
    : byLink(code ?? "", id ?? "", key ?? "");
}

export async function logIn(
  proof: (api: ServiceClient<typeof LoginAPI>) => LoginProof | Promise<LoginProof>,
): Promise<ClientConfig> {
  return remembered(await login({ volt: await discover(nodeAddress) }, { proof }));
}

/** The names of the node's OpenID providers. */
export async function providers(): Promise<string[]> {
  return (await withLoginApi(await discover(nodeAddress), {}, (api) => api.getLoginOptions({}))).oidcProviders;
}

/** Leaves the page, which the provider opens again. */
export async function goTo(provider: string): Promise<void> {
  const redirectUri = `${nodeAddress}/console/`;
  const { url, ticket } = await withLoginApi(await discover(nodeAddress), {}, (api) =>
    api.beginOidcLogin({ provider, redirectUri }),
  );
  sessionStorage.setItem(ticketKey, ticket);
  location.assign(url);
}

export function forget(): void {
  sessionStorage.removeItem(storageKey);
}

async function byLink(exchangeToken: string, id: string, key: string): Promise<ClientConfig> {
  const volt = { id, public_key: key, http_address: nodeAddress };
  const { config } = await join({ client_name: "console", volt }, { exchangeToken });
  const client = new VoltClient(config);
  await client
    .service(VoltAPI)
    .saveSession({ session: { id: config.credential?.session_id, expires: BigInt(Date.now() + sessionLifeMs) } })
    // It ends sooner anyway, with the session that made the link.
    .catch((error: unknown) => hasCode(error, Code.PermissionDenied) || Promise.reject(error))
    .finally(() => client.close());
  return remembered(config);
}

function remembered(config: ClientConfig): ClientConfig {
  sessionStorage.setItem(storageKey, JSON.stringify(config));
  return config;
}
