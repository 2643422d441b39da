import type { OpenCall } from "../rpc/service-client.js";
import type { ClientConfig } from "./config.js";
import { LeaseKeeper } from "./lease.js";
import { reloginOf } from "./login.js";
import { transportFor } from "./transport.js";

/** A configuration's transport. If its session has a lease, this refreshes that, and logs in again where it can. */
export function sessionTransportFor(
  config: ClientConfig,
  onLogin?: (config: ClientConfig) => void | Promise<void>,
  now?: () => number,
): { readonly open: OpenCall; close(): void } {
  const transport = transportFor(config, undefined, undefined, now);
  const relogin = reloginOf(config);
  const onSession = (session_id: string): void | Promise<void> =>
    onLogin?.({ ...config, credential: { ...config.credential, session_id } });
  return config.login ? new LeaseKeeper(transport, relogin && { ...relogin, onSession }) : transport;
}
