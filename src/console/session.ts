// Signing in. The key is made in the page, and is kept for this tab alone.
import { type ClientConfig, join, VoltAPI, VoltClient } from "../browser/index.js";
import { Code, hasCode } from "../errors.js";

const storageKey = "voltmesh console";
/** A closed tab cannot sign out. */
const sessionLifeMs = 12 * 3600_000;

/** The HTTP port, which a proxy may have put under a path. */
export const nodeAddress = new URL("..", location.href).href.replace(/\/$/, "");

/** From the one-time link if the page was opened with one, and otherwise from earlier in this tab. */
export async function signIn(): Promise<ClientConfig | undefined> {
  const link = new URLSearchParams(location.hash.slice(1));
  const [code, id, key] = ["code", "node", "key"].map((name) => link.get(name));
  if (!code || !id || !key)
    return (JSON.parse(sessionStorage.getItem(storageKey) ?? "null") as ClientConfig | null) ?? undefined;
  history.replaceState(null, "", "#/files");
  const volt = { id, public_key: key, http_address: nodeAddress };
  const { config } = await join({ client_name: "console", volt }, { exchangeToken: code });
  const client = new VoltClient(config);
  await client
    .service(VoltAPI)
    .saveSession({ session: { id: config.credential?.session_id, expires: BigInt(Date.now() + sessionLifeMs) } })
    // It ends sooner anyway, with the session that made the link.
    .catch((error: unknown) => hasCode(error, Code.PermissionDenied) || Promise.reject(error))
    .finally(() => client.close());
  sessionStorage.setItem(storageKey, JSON.stringify(config));
  return config;
}

export function forget(): void {
  sessionStorage.removeItem(storageKey);
}
