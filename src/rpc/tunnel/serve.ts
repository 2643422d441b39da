import { onAbort, within } from "../../base/async/abort.js";
import { toVoltError, unavailable } from "../../base/errors.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Credentials } from "../exchange.js";
import { methodPath } from "../route.js";
import { splice } from "../stream-socket.js";
import { lastFrame } from "./frames.js";
import type { TargetStream } from "./mux-exchange.js";
import { OnwardExchange } from "./onward.js";
import { authTimeout, noVoltTunnels, type TunnelOrigin, type TunnelTarget } from "./target.js";
import { serveTlsTunnel, socketOn } from "./tls-target.js";
import { serveVoltTunnel } from "./volt-target.js";

const siteBroke = unavailable("the connection to the site's server broke");

/** Answers one tunnel of either kind or for a site, or passes it on. `tls` is what its first token asks for. Never rejects. */
export async function serveTunnel(
  stream: TargetStream,
  tls: boolean,
  target: TunnelTarget,
  origin: TunnelOrigin,
): Promise<void> {
  const { nodeId, dispatcher, limits, now } = target;
  const credentialsOf = (token: string): Credentials => ({
    token,
    certificate: undefined,
    tunnelled: true,
    relayed: true,
    servicesOnly: origin.servicesOnly,
    address: "",
    presentedMs: now(),
  });
  try {
    const first = await within(limits.handshakeMs, () => stream.fail(authTimeout(limits)), stream.read());
    if (first?.httpAddress) {
      const server = await target.dialSite(origin.relayId, origin.takesHttp(), first.httpAddress);
      const socket = socketOn(stream);
      onAbort(stream.signal, () => socket.destroy(stream.signal.reason));
      await splice(socket, server);
      // An answer with no length ends where its connection does.
      return stream.post(lastFrame(server.readableEnded ? undefined : siteBroke));
    }
    const path = first?.targetDid ?? [];
    const hopIndex = path.indexOf(nodeId) + 1;
    const isOnward = first !== undefined && path.length > 0 && path.at(-1) !== nodeId;
    // A tunnel to a service that this node's client hosts is a Volt tunnel too. One to another node is for that node to check.
    const forOwnService = isOnward && first.targetServiceId !== "" && hopIndex >= path.length - 1;
    if ((isOnward ? forOwnService : !tls) && !target.takesVoltTunnels()) throw noVoltTunnels;
    if (!isOnward)
      return await (tls
        ? serveTlsTunnel(stream, target, origin)
        : serveVoltTunnel(stream, first, target, credentialsOf));

    // Invoke checks the caller, as it does a direct one.
    const onward = { allowed: origin.onward, enrolled: first.enrolled };
    const credentials = { ...credentialsOf(first.token), tunnelled: false, onward };
    const exchange = new OnwardExchange(stream, credentials, { ...first, hopIndex }, tls && origin.isStandby());
    await dispatcher.serve(methodPath(VoltAPI.method.invoke), exchange);
  } catch (error) {
    stream.post(lastFrame(toVoltError(error)));
  }
}
