import { isIP } from "node:net";
import type { Duplex } from "node:stream";
import { Forwarders } from "../apis/sites/forwarders.js";
import { SiteOrigins } from "../apis/sites/origins.js";
import type { Publisher, SiteParts } from "../apis/sites/parts.js";
import { SiteRecords } from "../apis/sites/records.js";
import { siteRoutes } from "../apis/sites/routes.js";
import type { Teardown } from "../base/async/teardown.js";
import { Code, callerGone, hasCode, toVoltError, VoltError } from "../base/errors.js";
import { Networks } from "../base/networks.js";
import type { RelayClient } from "../client/relay-client.js";
import type { Core } from "../core/core.js";
import { WebAPI } from "../gen/voltmesh/v1/web_api_pb.js";
import type { Hub } from "../relay/hub/hub.js";
import type { SiteVisit } from "../relay/hub/pool-hub.js";
import { siteTunnel } from "../relay/site-tunnel.js";
import type { Readiness } from "../rpc/health.js";
import { type Route, unary } from "../rpc/route.js";
import type { ContactPublisher } from "./contact-publisher.js";
import { refuseUpgrade, sendError } from "./http/answers.js";
import { asSession, InProcessClient } from "./http/pages/in-process-client.js";
import { Links } from "./http/pages/links.js";
import { pagesOf } from "./http/pages/pages.js";
import { type HttpParts, HttpServer } from "./http/server.js";
import type { RelayConnections } from "./mesh.js";
import type { PoolMembership } from "./pool.js";
import type { NodeSettings } from "./settings.js";

interface Parts extends Pick<SiteParts, "checkFolder"> {
  readonly settings: NodeSettings;
  readonly presence: ContactPublisher;
  readonly hub: Hub;
  readonly mesh: RelayConnections;
  readonly readiness: Readiness;
  readonly membership: PoolMembership | undefined;
  readonly nextInvokeId: () => bigint;
  readonly ownerSessionId: string;
}

/** The HTTP port with its pages, and the sites that the node shows or publishes. */
export async function openWeb(
  core: Core,
  given: Parts,
  teardown: Teardown,
): Promise<{ routes: Route[]; server: HttpServer; dialSite(visit: SiteVisit): Duplex }> {
  const { store, tree, parameters, limits, log, now } = core;
  const { settings, presence, hub, mesh, membership, nextInvokeId, ownerSessionId, checkFolder } = given;
  const asOwner = (): InProcessClient =>
    new InProcessClient(core, asSession(ownerSessionId, { address: "", presentedMs: now() }));
  const web = { ...core, asOwner, readiness: given.readiness, contact: () => presence.contact() };
  const httpAddress = (): string => presence.httpAddress();
  const isOwnHost = (host: string): boolean =>
    isIP(host) !== 0 || presence.goesBy(host) || new URL(httpAddress()).hostname === host;

  function dialSite({ targetId, address, visitorAddress }: SiteVisit): Duplex {
    const over = new AbortController();
    const { link, meter } = hub.routeVisitor(targetId, visitorAddress, over.signal);
    try {
      return siteTunnel(link, nextInvokeId(), address, meter).once("close", () => over.abort(callerGone));
    } catch (error) {
      over.abort(callerGone);
      throw error;
    }
  }

  const sites: SiteParts = {
    ...core,
    httpAddress,
    isOwnHost,
    checkFolder,
    records: await SiteRecords.open(store, tree),
    tunnelTo(targetId, address, visitorAddress) {
      const visit = { targetId, address, visitorAddress };
      return membership && !hub.directory.linkOf(targetId) ? membership.others.dialSite(visit) : dialSite(visit);
    },
    relays: () =>
      new Map(
        mesh.uplinks.all.flatMap(
          ({
            relay,
            settings: {
              relay: { id },
            },
          }) => (relay ? [[id, publisherOn(relay, core)] as const] : []),
        ),
      ),
  };
  const origins = teardown.add(
    new SiteOrigins(sites, (site, request, response) => {
      void import("./http/pages/static-site.js").then(({ serveSite }) => serveSite(asOwner(), site, request, response));
    }),
  );
  await origins.start();
  mesh.dialSite = (relayId, mayReachAll, address) => origins.dialFor(relayId, mayReachAll, address);
  const forwarders = new Forwarders(sites, origins);
  const links = new Links(web);

  const guestFor: HttpParts["guestFor"] = (request, visitor) => {
    const passage = forwarders.passageFor(request, visitor, visitor.namesTheNode ? "" : visitor.host || "?");
    return (
      passage && {
        serve: (response) =>
          void passage.serve(response).catch((error: unknown) => sendError(response, toVoltError(error), 502)),
        upgrade: (socket, head) =>
          void passage.upgrade(socket, head).catch((error: unknown) => refuseUpgrade(socket, toVoltError(error), 502)),
      }
    );
  };
  const rules = {
    proxies: Networks.of(settings.httpBehindProxy === true ? ["127.0.0.0/8", "::1"] : settings.httpBehindProxy || []),
    isOwnHost,
    origins: () => parameters.current.httpOrigins,
    now,
  };
  const pageAt = pagesOf(web, links, () => core.openCalls.size);
  return {
    dialSite,
    routes: [
      links.route(),
      unary(WebAPI.method.getHttpAddress, { access: "session" }, () => ({ url: httpAddress() })),
      ...siteRoutes(sites, origins, forwarders),
    ],
    server: new HttpServer({ rules, pageAt, guestFor, target: mesh.target, tls: settings.httpTls, limits, log }),
  };
}

function publisherOn(relay: RelayClient, { nodeId, limits }: Core): Publisher {
  const options = (): { signal: AbortSignal } => ({ signal: AbortSignal.timeout(limits.handshakeMs) });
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
      const { resource, url } = await relay.use(() => relay.api.saveHttpForwarder(request, options())).catch(explain);
      return { id: resource?.id ?? "", url };
    },
    deleteForwarder: async (resourceId) =>
      void (await relay.use(() => relay.api.deleteResource({ resourceId }, options())).catch(explain)),
  };
}
