import { once } from "node:events";
import type { Duplex } from "node:stream";
import type { Message } from "@bufbuild/protobuf";
import { onAbort, within } from "../../base/async/abort.js";
import { callerGone, notFound, toVoltError, unavailable } from "../../base/errors.js";
import type { ForwardedCall } from "../../core/cluster/call-forwarder.js";
import type { Pipe } from "../../core/cluster/pipe.js";
import type { Pool } from "../../core/cluster/pool.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { Dispatcher } from "../../rpc/dispatcher.js";
import { messagesOf } from "../../rpc/exchange.js";
import type { AnyCall } from "../../rpc/route.js";
import { socketOver } from "../../rpc/stream-socket.js";
import { type Hub, siteNotAttached } from "./hub.js";
import { locationsIn, type NodeLocation } from "./listing.js";
import type { PoolRoutes } from "./pool-routes.js";

/** Who asks for a site, and where its node is to dial. */
export interface SiteRequest {
  readonly targetId: string;
  readonly address: string;
  readonly visitorAddress: string;
}

const notHere = notFound("that member does not hold the node");
const listTimedOut = unavailable("a member of the pool did not list its nodes in time; try again");

/** The nodes that a pool's other members hold: tunnels to them, their sites, and the list of them. */
export class PoolHub {
  constructor(
    private readonly pool: Pool,
    private readonly routes: PoolRoutes,
    private readonly hub: Hub,
  ) {}

  /** Serves the other members. */
  open(dispatcher: Dispatcher, dialSite: (visit: SiteRequest) => Duplex): void {
    const { pipes, forwarder: crossings, members } = this.pool;
    const { routingTable: directory } = this.hub;
    pipes.accept<ForwardedCall & { targetId: string }>("tunnel", (forwarded) => {
      if (!this.hub.reaches(forwarded.targetId)) throw notHere;
      return crossings.accept(forwarded, dispatcher, "at once");
    });
    pipes.accept<SiteRequest>("site", (visit) => {
      if (!directory.linkOf(visit.targetId)) throw notHere;
      return (pipe) => void serveSite(pipe, () => dialSite(visit));
    });
    pipes.accept<{ targetId?: string }>("nodes", ({ targetId }) => (pipe) => {
      pipe.post(Buffer.from(JSON.stringify(locationsIn(directory, targetId, members.self.address))));
      pipe.end();
    });
  }

  /** Forwards an Invoke call to its end. False if no member holds the target. */
  async forward(targetId: string, first: Message, call: AnyCall): Promise<boolean> {
    const { forwarder: crossings } = this.pool;
    const { invoke } = VoltAPI.method;
    if (call.credentials.crossed) return false;
    // The member that holds the node meters the bytes.
    this.hub.quotas.open(call, targetId);
    const pipe = await this.routes.reach(targetId, "tunnel", crossings.describe(invoke, call));
    if (pipe) await crossings.forward(pipe, invoke, call, first);
    return pipe !== undefined;
  }

  async dialSite(visit: SiteRequest): Promise<Duplex> {
    const pipe = await this.routes.reach(visit.targetId, "site", visit);
    if (!pipe) throw siteNotAttached;
    return socketOver({
      read: () => pipe.read(),
      post: (bytes) => pipe.post(bytes),
      ready: () => pipe.ready(),
      end: () => pipe.end(),
      close: () => pipe.close(),
    });
  }

  /** Of all nodes, or of one. */
  async locations(targetId: string | undefined): Promise<NodeLocation[]> {
    const { bus, members, pipes } = this.pool;
    bus.requireConnected();
    const lists = members.others.map(async ({ id }): Promise<NodeLocation[]> => {
      const pipe = await pipes.open(id, "nodes", { targetId: targetId?.slice(0, bus.limits.maxNameBytes) });
      if (!pipe) return [];
      const list = await within(bus.limits.poolWaitMs, () => pipe.close(listTimedOut), pipe.read()).finally(() =>
        pipe.close(),
      );
      return JSON.parse(Buffer.from(list ?? "[]").toString()) as NodeLocation[];
    });
    return (await Promise.all(lists)).flat();
  }
}

/** The pipe stays until the visitor's member has read everything and closes it. */
async function serveSite(pipe: Pipe, dial: () => Duplex): Promise<void> {
  const passRequest = async (site: Duplex): Promise<void> => {
    for await (const bytes of messagesOf(pipe))
      if (!site.write(bytes)) await once(site, "drain", { signal: pipe.signal });
    site.end();
  };
  try {
    const site = dial();
    onAbort(pipe.signal, () => site.destroy(callerGone));
    passRequest(site).catch(() => {});
    for await (const bytes of site.iterator({ destroyOnReturn: false })) {
      pipe.post(bytes);
      await pipe.ready();
    }
    pipe.end();
  } catch (error) {
    pipe.end(toVoltError(error));
  }
}
