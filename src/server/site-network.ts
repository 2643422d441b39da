import { isIP } from "node:net";
import type { Duplex } from "node:stream";
import type { Publisher, SiteNetwork } from "../apis/sites/parts.js";
import { withTimeout } from "../base/async/abort.js";
import { Code, callerGone, hasCode, toVoltError, VoltError } from "../base/errors.js";
import type { RelayClient } from "../client/relay-client.js";
import type { Core } from "../core/core.js";
import type { Hub } from "../relay/hub/hub.js";
import type { SiteRequest } from "../relay/hub/pool-hub.js";
import { siteTunnel } from "../relay/site-tunnel.js";
import type { ContactPublisher } from "./contact-publisher.js";
import type { InProcessClient } from "./http/pages/in-process-client.js";
import type { PoolMembership } from "./pool.js";
import type { RelayConnections } from "./relay-connections.js";

interface Parts {
  readonly contactPublisher: ContactPublisher;
  readonly hub: Hub;
  readonly relayConnections: RelayConnections;
  readonly membership: PoolMembership | undefined;
  readonly nextInvokeId: () => bigint;
  readonly asOwner: () => InProcessClient;
  readonly stopping: AbortSignal;
}

/** Joins the sites to the node's relays, to the nodes that it is a relay for, and to its pages. */
export function siteNetworkOf(
  core: Core,
  { contactPublisher, hub, relayConnections, membership, nextInvokeId, asOwner, stopping }: Parts,
): SiteNetwork & { dialSite(visit: SiteRequest): Duplex } {
  function dialSite({ targetId, address, visitorAddress }: SiteRequest): Duplex {
    const lifetime = new AbortController();
    const { link, meter } = hub.routeSiteRequest(targetId, visitorAddress, lifetime.signal);
    try {
      return siteTunnel(link, nextInvokeId(), address, meter).once("close", () => lifetime.abort(callerGone));
    } catch (error) {
      lifetime.abort(callerGone);
      throw error;
    }
  }

  return {
    dialSite,
    httpAddress: () => contactPublisher.httpAddress(),
    isOwnHost: (host) =>
      isIP(host) !== 0 || contactPublisher.isOwnHost(host) || new URL(contactPublisher.httpAddress()).hostname === host,
    tunnelTo(targetId, address, visitorAddress) {
      const visit = { targetId, address, visitorAddress };
      return membership && !hub.routingTable.linkOf(targetId) ? membership.others.dialSite(visit) : dialSite(visit);
    },
    relays: () =>
      new Map(
        relayConnections.uplinks.all.flatMap(({ relay, settings }) =>
          relay ? [[settings.relay.id, publisherOn(relay, core, stopping)] as const] : [],
        ),
      ),
    serveFolder(site, request, response) {
      void import("./http/pages/static-site.js").then(({ serveSite }) => serveSite(asOwner(), site, request, response));
    },
  };
}

function publisherOn(relay: RelayClient, { nodeId, limits }: Core, stopping: AbortSignal): Publisher {
  const options = (): { signal: AbortSignal } => ({ signal: withTimeout(stopping, limits.handshakeMs) });
  const explain = (error: unknown): never => {
    const { code, message } = toVoltError(error);
    const grant = `voltmesh share / ${nodeId} --action api-call --extra volt:save-http-forwarder`;
    const lacksPrivilege = hasCode(error, Code.PermissionDenied) && message.includes("volt:save-http-forwarder");
    throw new VoltError(
      code,
      lacksPrivilege ? `the relay's owner must first run \`${grant}\`` : `the relay says: ${message}`,
    );
  };
  return {
    async saveForwarder(request) {
      const { resource, url } = await relay
        .withEnrolment(() => relay.api.saveHttpForwarder(request, options()))
        .catch(explain);
      return { id: resource?.id ?? "", url };
    },
    deleteForwarder: async (resourceId) =>
      void (await relay.withEnrolment(() => relay.api.deleteResource({ resourceId }, options())).catch(explain)),
  };
}
