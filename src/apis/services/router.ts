import { parseToken } from "../../base/crypto/token.js";
import { notFound, permissionDenied, quote, unavailable } from "../../base/errors.js";
import type { ConnectedClient } from "../../core/connections/connections.js";
import type { InvokeRequest } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Destination, InvokeRouter } from "../../relay/tunnel-route.js";
import type { Credentials } from "../../rpc/exchange.js";
import type { Call, Caller } from "../../rpc/route.js";
import { brokenTunnel } from "../../rpc/tunnel/sealing.js";
import { isRelayed, type ServiceHosts } from "./hosts.js";
import type { ServiceParts } from "./parts.js";
import { mayUse } from "./visibility.js";

/** Routes tunnels to the clients that host services. A host checks nothing, so this checks the caller for it. */
export class ServiceRouter implements InvokeRouter {
  constructor(
    private readonly parts: ServiceParts,
    private readonly hosts: ServiceHosts,
  ) {}

  /** The official client's token on such a call is a live session's, but is made for the host. */
  admits(credentials: Credentials): boolean {
    try {
      const { aud, k } = parseToken(credentials.token ?? "").claims;
      if (!k || typeof aud !== "string" || aud === this.parts.tree.rootId) return false;
      this.parts.authenticator.identify({ ...credentials, tunnelled: true }, aud);
      return true;
    } catch {
      return false;
    }
  }

  route(hostId: string, first: InvokeRequest, call: Call<Caller | undefined>): Destination | undefined {
    const { store, tree, policy, authenticator, now } = this.parts;
    if (!first.targetServiceId || first.hopIndex < first.targetDid.length - 1) return undefined;
    const caller = authenticator.identify(
      { ...call.credentials, token: first.token, tunnelled: true, presentedMs: now() },
      hostId,
    );
    const named = quote(first.targetServiceId);
    const check = (): ConnectedClient => {
      authenticator.requireLive(caller);
      const service = tree.get(store, first.targetServiceId);
      if (!service || !isRelayed(service) || service.service?.hostClientId !== hostId)
        throw notFound(`target_service_id: that client hosts no service ${named}`);
      if (!mayUse(store, policy, caller, service))
        throw permissionDenied(`you may not call the service ${named}; ask its owner to share it`);
      const host = this.hosts.hostOf(service);
      if (!host) throw unavailable(`the service ${named} is offline`);
      return host;
    };
    const { mux: link } = check();
    call.hold(check);
    return { link, admits: (frame) => admits(frame, frame === first) };
  }
}

function admits({ token, requestPayload, iv }: InvokeRequest, isFirst: boolean): boolean {
  // An official host takes a payload with no iv as plain text, so whoever saw the token could call in its name.
  if (requestPayload.case && iv.length !== 16) throw brokenTunnel();
  // Only the first token was checked.
  return isFirst || !token;
}
