import type { FileDescriptorProto } from "@bufbuild/protobuf/wkt";
import { quote, unavailable, type VoltError } from "../../../base/errors.js";
import type { ResourceRecord } from "../../../core/resources/record.js";
import { apiOf, type MethodShape } from "../../../rpc/opaque-method.js";
import type { OpenCall } from "../../../rpc/service-client.js";
import type { ServiceParts } from "../parts.js";
import { filesIn } from "./descriptors.js";
import { addressDialer, type ServerDialer } from "./dial.js";
import { descriptorSets, type ServerRecord } from "./records.js";
import { Upstream, type UpstreamOwner } from "./upstream.js";

const noHost = "is offline: no program hosts it now";

/** One gRPC service behind the node, and the servers that answer for it. */
export class ExposedService implements UpstreamOwner {
  readonly upstreams: Upstream[] = [];
  record: ServerRecord = { address: "", reflects: false, methods: [] };
  methods = new Map<string, MethodShape>();
  apis: readonly string[] = [];
  #files: FileDescriptorProto[] | undefined;
  #turn = 0;

  constructor(
    readonly id: string,
    private readonly parts: ServiceParts,
    /** Reads the server's reflection again. */
    private readonly refresh: (service: ExposedService, open: OpenCall) => Promise<void>,
  ) {}

  /** Undefined once it has been deleted. */
  get resource(): ResourceRecord | undefined {
    return this.parts.tree.get(this.parts.store, this.id);
  }

  get files(): readonly FileDescriptorProto[] {
    this.#files ??= filesIn(this.parts.store.get(descriptorSets, this.id) ?? new Uint8Array());
    return this.#files;
  }

  update(record: ServerRecord): void {
    this.record = record;
    this.methods = new Map(record.methods.map((method) => [method.path, method]));
    this.apis = [...new Set(record.methods.map(({ path }) => apiOf(path)))];
    this.#files = undefined;
  }

  /** Replaces its servers by the one at its address. It resolves after the first health check. */
  async dial(): Promise<void> {
    this.close();
    return this.add(addressDialer(this.record, this.parts.limits)).start();
  }

  add(dialer: ServerDialer): Upstream {
    const upstream = new Upstream(dialer, this, this.parts.limits);
    this.upstreams.push(upstream);
    return upstream;
  }

  remove(upstream: Upstream): void {
    upstream.close();
    if (this.upstreams.includes(upstream)) this.upstreams.splice(this.upstreams.indexOf(upstream), 1);
    this.onHealthChange();
  }

  /** The healthy servers take turns. If none is healthy, one still gets the call, and may refuse it itself. */
  nextUpstream(api: string): Upstream {
    const healthy = this.upstreams.filter((upstream) => !upstream.problemOf(api));
    const choices = healthy.length > 0 ? healthy : this.upstreams;
    const upstream = choices[this.#turn++ % choices.length];
    if (!upstream) throw this.describe(noHost);
    return upstream;
  }

  /** Why none of its servers is fit for calls of this API, or with none given of all. */
  problemOf(api?: string): string | undefined {
    if (api === undefined) return this.apis.map((each) => this.problemOf(each)).find(Boolean);
    if (this.upstreams.some((upstream) => !upstream.problemOf(api))) return undefined;
    return this.upstreams[0]?.problemOf(api) ?? noHost;
  }

  describe(problem: string): VoltError {
    return unavailable(`the service ${quote(this.#name)} ${problem}`);
  }

  onReachable(open: OpenCall): Promise<void> {
    return this.refresh(this, open);
  }

  onHealthChange(): void {
    const { tree, changed, teardown, store } = this.parts;
    if (teardown.stopping.aborted || store.reopening) return;
    const { resource } = this;
    if (resource) tree.touch(resource);
    changed();
  }

  close(): void {
    for (const upstream of this.upstreams.splice(0)) upstream.close();
  }

  get #name(): string {
    const { teardown, store } = this.parts;
    return (teardown.stopping.aborted || store.reopening ? undefined : this.resource?.name) ?? this.id;
  }
}
