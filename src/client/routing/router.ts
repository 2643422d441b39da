import type { DescMethod } from "@bufbuild/protobuf";
import { LRUCache } from "lru-cache";
import { Code, hasCode, invalid, messageOf, quote, toVoltError, unavailable } from "../../base/errors.js";
import type { LocatedDevice } from "../../gen/voltmesh/v1/fleet_api_pb.js";
import type { RawStream } from "../../rpc/exchange.js";
import { type Metadata, type MetadataHandlers, MetadataKey } from "../../rpc/metadata.js";
import { isNodeApi, opaqueMethod } from "../../rpc/opaque-method.js";
import { cancelledBy, type OpenCall } from "../../rpc/service-client.js";
import { clientClosed } from "../channel.js";
import { type ClientConfig, parseConfig, readConfig, unlocked } from "../config.js";
import {
  cacheFileBeside,
  type Directory,
  type DirectoryOptions,
  isInGroup,
  locateDevices,
} from "../fleet/directory.js";
import { configForDevice, configForNode } from "../fleet/node-config.js";
import { sessionTransportFor } from "../session-transport.js";
import { Balancer, type Candidate } from "./balancer.js";
import { DeviceLink } from "./device-link.js";
import { FailoverCall } from "./failover-call.js";

/** Where calls go. */
export interface RouterOptions extends DirectoryOptions {
  /** A device of the fleet, which then gets every call. By default, a service's calls go to whichever members offer it. */
  readonly node?: string | undefined;
  /** With no `node`, only the members in this group. */
  readonly group?: string | undefined;
  /** Chooses among a node's services with the same API, by name, id or "@alias". */
  readonly service?: string | undefined;
  /** Of the configuration's key. Default: VOLTMESH_PASSPHRASE. */
  readonly passphrase?: string | undefined;
}

const codesOfNoFleet = [Code.FailedPrecondition, Code.PermissionDenied, Code.Unimplemented];

const methods = new LRUCache<string, DescMethod>({
  max: 1024,
  memoMethod: (path) => opaqueMethod({ path, clientStreaming: true, serverStreaming: true }),
});

/** Takes calls of any gRPC method, and gives each to a node. */
export class Router {
  readonly #own: { readonly open: OpenCall; close(): void };
  readonly #links = new Map<string, { readonly link: DeviceLink; located: [Directory, LocatedDevice] }>();
  readonly #balancers = new Map<string, Balancer>();
  readonly #closing = new AbortController();
  #named: DeviceLink | undefined;

  private constructor(
    /** Of the node that gets the calls of the node's own APIs. */
    readonly target: ClientConfig,
    private readonly config: ClientConfig,
    private readonly options: RouterOptions,
  ) {
    this.#own = sessionTransportFor(config, options.onLogin);
  }

  /** Takes a configuration, or the path of one. With `node` it fails at once if that cannot be reached. */
  static async open(given: ClientConfig | string, givenOptions: RouterOptions): Promise<Router> {
    const { node, group, passphrase = process.env.VOLTMESH_PASSPHRASE } = givenOptions;
    if (group !== undefined && (node !== undefined || !group))
      throw invalid("group", "must be a name, and cannot go with node");
    const isPath = typeof given === "string";
    const config = unlocked(
      isPath ? await readConfig(given) : parseConfig(given),
      passphrase,
      isPath ? given : "the configuration",
    );
    const options = { cacheFile: isPath ? cacheFileBeside(given) : undefined, ...givenOptions };
    const target = node === undefined ? config : await configForNode(config, node, options);
    const router = new Router(target, config, options);
    if (node !== undefined && target.volt.id !== config.volt.id) {
      router.#named = new DeviceLink((signal) => configForNode(config, node, { ...options, signal }));
      router.#named.use(target);
    }
    return router;
  }

  /** For the node's own APIs. */
  readonly open: OpenCall = (method, signal, handlers) => (this.#named ?? this.#own).open(method, signal, handlers);

  async call(path: string, signal: AbortSignal, given: MetadataHandlers): Promise<RawStream> {
    if (!/^\/[\w.]+\/\w+$/.test(path))
      throw invalid("a method's path", `must be like /package.Service/Method, not ${quote(path)}`);
    const method = methods.memo(path);
    const { node, service } = this.options;
    const chosen = service === undefined ? undefined : { [MetadataKey.service]: encodeURIComponent(service) };
    const handlers = chosen ? { ...given, metadata: { ...chosen, ...given.metadata } } : given;
    try {
      if (node !== undefined || isNodeApi(method.parent.typeName)) return await this.open(method, signal, handlers);
      return await this.#balanced(method, signal, handlers);
    } catch (error) {
      this.#closing.signal.throwIfAborted();
      throw signal.aborted ? cancelledBy(signal) : error;
    }
  }

  close(): void {
    this.#closing.abort(clientClosed);
    this.#own.close();
    this.#named?.close();
    for (const { link } of this.#links.values()) link.close();
  }

  async #balanced(method: DescMethod, signal: AbortSignal, handlers: MetadataHandlers): Promise<RawStream> {
    const api = method.parent.typeName;
    const balancer = this.#balancerFor(api, handlers.metadata);
    const tried = new Set<string>();
    const { group } = this.options;
    let next = (await balancer.pick(tried, signal, group !== undefined)) ?? (group ? undefined : this.#ownCandidate());
    if (!next) throw unavailable(`no device of the group ${quote(group ?? "")} offers ${api} to you`);

    async function moveOn(from: Candidate, error: unknown): Promise<Candidate> {
      const isDown = hasCode(error, Code.Unavailable);
      if (isDown) balancer.fail(from.id, messageOf(error));
      tried.add(from.id);
      // A refusal such as PERMISSION_DENIED says more than that nobody else was left.
      const other = await balancer
        .pick(tried, signal, true)
        .catch((none: unknown) => Promise.reject(isDown ? none : error));
      return other ?? Promise.reject(error);
    }
    return FailoverCall.open(async (attemptHandlers, refusal) => {
      for (let failure = refusal; ; ) {
        if (failure) next = await moveOn(next as Candidate, failure);
        try {
          return await (next as Candidate).open(method, signal, attemptHandlers);
        } catch (error) {
          if (signal.aborted || this.#closing.signal.aborted) throw error;
          failure = toVoltError(error);
        }
      }
    }, handlers);
  }

  #balancerFor(api: string, { [MetadataKey.service]: service }: Metadata): Balancer {
    const key = `${api} ${service ?? ""}`;
    const metadata: Metadata = service === undefined ? {} : { [MetadataKey.service]: service };
    const balancer = this.#balancers.get(key) ?? new Balancer(api, () => this.#candidatesFor(api), metadata);
    this.#balancers.set(key, balancer);
    return balancer;
  }

  async #candidatesFor(api: string): Promise<Candidate[] | undefined> {
    const { config, options } = this;
    const { group } = options;
    let directory: Directory;
    try {
      directory = await locateDevices(config, "", {
        ...options,
        api,
        open: this.#own.open,
        signal: this.#closing.signal,
      });
    } catch (error) {
      return codesOfNoFleet.some((code) => hasCode(error, code)) ? [] : undefined;
    }
    const isWanted = (device: LocatedDevice): boolean =>
      !device.refusal && device.apis.includes(api) && (!group || isInGroup(device, group));
    const devices = directory.devices.filter(isWanted);
    const others = devices.filter(({ contact }) => contact?.id !== config.volt.id);
    // A controller is not among its devices, and may offer the API too.
    const hasOwn = group ? others.length < devices.length : others.length > 0;
    return [
      ...(hasOwn ? [this.#ownCandidate()] : []),
      ...others.map((device) => this.#candidateFor(directory, device)),
    ];
  }

  #ownCandidate(): Candidate {
    const { id, display_name } = this.config.volt;
    return { id, name: display_name || "your node", open: this.#own.open, onUnknown() {} };
  }

  #candidateFor(directory: Directory, device: LocatedDevice): Candidate {
    const { id = "", name = "" } = device.contact ?? {};
    const entry = this.#links.get(id) ?? {
      link: new DeviceLink(
        (signal): Promise<ClientConfig> => configForDevice(this.config, ...entry.located, { signal }),
      ),
      located: [directory, device],
    };
    entry.located = [directory, device];
    this.#links.set(id, entry);
    if (this.#closing.signal.aborted) entry.link.close();
    return { id, name, open: entry.link.open, onUnknown: () => entry.link.invalidate() };
  }
}
