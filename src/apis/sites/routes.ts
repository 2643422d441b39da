import { randomUUID } from "node:crypto";
import { Action } from "../../base/actions.js";
import { joinAddress } from "../../base/address.js";
import { SerialQueue } from "../../base/async/serial-queue.js";
import { isHostName } from "../../base/crypto/authority.js";
import { invalid, quote } from "../../base/errors.js";
import { Kind } from "../../base/kinds.js";
import type { ResourceRecord } from "../../core/resources/record.js";
import { type SaveHttpFileServerRequest, VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type Caller, type Route, unary } from "../../rpc/route.js";
import type { SiteForwarders } from "./forwarders.js";
import type { SiteOrigins } from "./origins.js";
import { requireRoom, type SiteParts } from "./parts.js";
import { Publications } from "./publications.js";

/** Making forwarders, file servers and publications. Each is ended by deleting its resource. */
export function siteRoutes(parts: SiteParts, origins: SiteOrigins, forwarders: SiteForwarders): Route[] {
  const { store, tree, policy, editor, records, audit, changed } = parts;
  const publications = new Publications(parts, origins, forwarders);
  const serverSaves = new SerialQueue();
  const publishing = { access: { privilege: "volt:publish-folder" } };

  async function saveServer(
    request: SaveHttpFileServerRequest,
    caller: Caller,
  ): Promise<{ record: ResourceRecord; port: number }> {
    const { resource, create, enabled } = request;
    if (!resource) throw invalid("resource", "is required");
    const host = request.host || "127.0.0.1";
    if (!isHostName(host) || request.port < 0 || request.port > 65535)
      throw invalid("host and port", "must be an address to listen on");
    const path = await parts.checkFolder(request.path, "path");
    const old = create
      ? undefined
      : records.get(policy.require(store, caller, Action.write, resource.id, "resource.id").id);
    if (create) requireRoom(parts);
    else if (old?.kind !== "server") throw invalid("resource.id", "must name a file server, unless create is set");
    const id = old?.id ?? (resource.id || randomUUID());
    if (create && tree.get(store, id)) throw invalid("resource.id", "is taken");
    const folderOptions = {
      cacheSeconds: request.cacheTimeout,
      catchAll: request.catchAllEnabled ? request.catchAll : "",
      listsFolders: request.dynamicIndexEnabled,
    };
    const wanted = { kind: "server", id, host, port: request.port, enabled, ...folderOptions } as const;
    try {
      const site = { ...wanted, port: (await origins.listen(wanted)) || wanted.port };
      const additions = {
        kinds: [Kind.httpFileServer, Kind.folder, Kind.linkedFolder],
        record: { disk: { path, mirrored: false } },
      };
      return await store.write(async (tx) => {
        const record = await editor.save(
          tx,
          caller,
          { ...request, resource: { ...resource, id, store: "" } },
          additions,
        );
        records.save(tx, site);
        tx.afterCommit(changed);
        audit.record(tx, "privileged", caller, `served ${quote(path)} on ${quote(joinAddress(host, site.port))}`);
        return { record, port: site.port };
      });
    } catch (error) {
      origins.stop(id);
      if (old) await origins.listen(old);
      throw error;
    }
  }

  return [
    unary(
      VoltAPI.method.saveHttpForwarder,
      { access: { privilege: "volt:save-http-forwarder" } },
      async (request, { caller }) => {
        const { record, url } = await forwarders.save(request, caller);
        return { resource: tree.message(record), url };
      },
    ),

    unary(
      VoltAPI.method.saveHttpFileServer,
      { access: { privilege: "volt:save-http-file-server" } },
      async (request, { caller }) => {
        const { record, port } = await serverSaves.run(() => saveServer(request, caller));
        return { resource: tree.message(record), port };
      },
    ),

    unary(VoltAPI.method.publishFolder, publishing, async (request, { caller }) => {
      const { record, ...rest } = await publications.publish(request, caller);
      return { resource: tree.message(record), ...rest };
    }),

    unary(VoltAPI.method.unpublishFolder, publishing, async ({ resourceId }, { caller }) => {
      await publications.unpublish(resourceId, caller);
      return {};
    }),
  ];
}
