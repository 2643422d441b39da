import { toVoltError } from "../base/errors.js";
import { Networks } from "../base/networks.js";
import type { Collaborators } from "../core/feature.js";
import { WebAPI } from "../gen/voltmesh/v1/web_api_pb.js";
import { allowNarrowed, type Route, unary } from "../rpc/route.js";
import { refuseUpgrade, sendError } from "./http/answers.js";
import { Links } from "./http/pages/links.js";
import { pagesOf } from "./http/pages/pages.js";
import type { WebParts } from "./http/pages/parts.js";
import { type HttpParts, HttpServer } from "./http/server.js";
import type { NodeSettings } from "./settings.js";

interface Parts extends Pick<WebParts, "asOwner" | "readiness" | "contact"> {
  readonly settings: NodeSettings;
  readonly target: HttpParts["target"];
}

/** The HTTP port, with its pages and the sites that it forwards. */
export function openWeb(node: Collaborators, given: Parts): { routes: Route[]; server: HttpServer } {
  const { parameters, siteForwarders: forwarders, limits, log, now } = node;
  const { httpAddress, isOwnHost } = node.siteNetwork;
  const { settings, target } = given;
  const web = { ...node, ...given };
  const links = new Links(web);

  const siteFor: HttpParts["siteFor"] = (request, info) => {
    const proxied = forwarders.proxyFor(request, info, info.namesTheNode ? "" : info.host || "?");
    return (
      proxied && {
        serve: (response) =>
          void proxied.serve(response).catch((error: unknown) => sendError(response, toVoltError(error), 502)),
        upgrade: (socket, head) =>
          void proxied.upgrade(socket, head).catch((error: unknown) => refuseUpgrade(socket, toVoltError(error), 502)),
      }
    );
  };
  const policy = {
    proxies: Networks.of(settings.httpBehindProxy === true ? ["127.0.0.0/8", "::1"] : settings.httpBehindProxy || []),
    isOwnHost,
    origins: () => parameters.current.httpOrigins,
    now,
  };
  const pageAt = pagesOf(web, links, () => node.openCalls.size);
  return {
    routes: allowNarrowed([
      links.route(),
      ...links.registry.routes(),
      unary(WebAPI.method.getHttpAddress, { access: "session" }, () => ({ url: httpAddress() })),
    ]),
    server: new HttpServer({ policy, pageAt, siteFor, target, tls: settings.httpTls, limits, log }),
  };
}
