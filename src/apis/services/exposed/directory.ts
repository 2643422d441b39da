import { Action } from "../../../base/actions.js";
import { Code, failedPrecondition, permissionDenied, quote, VoltError } from "../../../base/errors.js";
import { comparable, wildcardMatcher } from "../../../base/names.js";
import type { ResourceRecord } from "../../../core/resources/record.js";
import type { Exchange } from "../../../rpc/exchange.js";
import { MetadataKey } from "../../../rpc/metadata.js";
import { apiOf, type MethodShape, opaqueMethod } from "../../../rpc/opaque-method.js";
import {
  type Asker,
  type Call,
  type Caller,
  type ExposedRoutes,
  type Outcome,
  opaque,
  type Route,
} from "../../../rpc/route.js";
import type { ServiceParts } from "../parts.js";
import { forwardCall } from "./forward-call.js";
import type { ServiceRegistry } from "./registry.js";
import type { ExposedService } from "./service.js";

const options = {
  access: "session",
  isService: true,
  allowsNarrowed: true,
  sizeAdvice: "the limit is maxRequestBytes",
} as const;

/** Finds the services that a caller may use, and gives each call to one of them. */
export class ServiceDirectory implements ExposedRoutes {
  #byPath = new Map<string, { readonly services: ExposedService[]; route?: Route }>();

  constructor(
    private readonly parts: ServiceParts,
    private readonly registry: ServiceRegistry,
  ) {
    registry.onChange(() => {
      this.#byPath = new Map();
      for (const service of registry.services.values())
        for (const path of service.methods.keys())
          this.#byPath.set(path, { services: [...(this.#byPath.get(path)?.services ?? []), service] });
    });
  }

  get apis(): string[] {
    return [...new Set([...this.registry.services.values()].flatMap(({ apis }) => apis))].sort();
  }

  routeAt(path: string): Route | undefined {
    const entry = this.#byPath.get(path);
    if (!entry || entry.route) return entry?.route;
    const any = (side: keyof MethodShape): boolean => entry.services.some(({ methods }) => methods.get(path)?.[side]);
    const method = opaqueMethod({
      path,
      clientStreaming: any("clientStreaming"),
      serverStreaming: any("serverStreaming"),
    });
    entry.route = opaque(method, options, (exchange, call) => this.#serve(path, exchange, call));
    return entry.route;
  }

  describe(asker: Asker): ExposedService[] {
    return this.#usableBy(asker);
  }

  isServing(api: string, asker: Asker): boolean | undefined {
    const services = this.#usableBy(asker, api);
    return services.length === 0 ? undefined : services.some((service) => !service.problemOf(api));
  }

  /** Those of which the caller may call a method. With `patterns`, that must be in an API that matches one. */
  visibleTo(caller: Caller, patterns: readonly string[] = []): ExposedService[] {
    const matchers = patterns.map(wildcardMatcher);
    const isWanted = (api: string): boolean => patterns.length === 0 || matchers.some((matches) => matches(api));
    return [...this.registry.services.values()].filter((service) =>
      service.record.methods.some(({ path }) => isWanted(apiOf(path)) && this.#mayCall(caller, service, path)),
    );
  }

  #usableBy(asker: Asker, api?: string): ExposedService[] {
    const { dispatcher, authenticator } = this.parts;
    if (this.registry.services.size === 0 || !dispatcher.knows(asker.credentials)) return [];
    const visible = this.visibleTo(authenticator.identify(asker.credentials), api === undefined ? [] : [api]);
    return this.#chosenBy(asker, api === undefined ? visible : visible.filter(({ apis }) => apis.includes(api)));
  }

  #chosenBy({ metadata }: Asker, services: ExposedService[]): ExposedService[] {
    const { tree, store } = this.parts;
    const given = metadata?.[MetadataKey.service];
    if (given === undefined) return services;
    const wanted = decoded(String(given));
    // An id or an alias is unique, so no name may pass for one.
    const id = tree.find(store, wanted)?.id;
    return services.filter((service) =>
      id === undefined ? comparable(service.resource?.name ?? "") === comparable(wanted) : service.id === id,
    );
  }

  #mayCall(caller: Caller, { resource }: ExposedService, path: string): boolean {
    const { policy, store } = this.parts;
    return (
      resource !== undefined && policy.permits(store, caller, Action.serviceCall, resource, { method: path.slice(1) })
    );
  }

  #serve(path: string, exchange: Exchange, call: Call): Promise<Outcome> {
    const { grpc } = exchange;
    if (!grpc)
      throw new VoltError(
        Code.Unimplemented,
        "a server behind the node is called on the gRPC port, or in a TLS tunnel",
      );
    const offered = this.#byPath.get(path)?.services ?? [];
    const named = this.#chosenBy(call, offered);
    const permitted = named.filter((service) => this.#mayCall(call.caller, service, path));
    const [service, other] = permitted;
    const only = other ? undefined : (service ?? (named.length === 1 ? named[0] : undefined));
    call.serviceName = only?.resource?.name ?? "";
    if (named.length === 0 && offered.some((each) => this.#mayCall(call.caller, each, path)))
      throw new VoltError(Code.NotFound, `${MetadataKey.service} names no service with the method ${quote(path)}`);
    if (!service) throw refusal(path);
    if (other) {
      const choices = permitted.map(({ id, resource }) => `${quote((resource as ResourceRecord).name)} (${id})`);
      throw failedPrecondition(
        `several services have this method; set the metadata ${MetadataKey.service} to one of ${choices.join(", ")}`,
      );
    }
    call.hold(() => {
      if (!service.resource || this.registry.services.get(service.id) !== service)
        throw service.describe("has been removed");
      if (!this.#mayCall(call.caller, service, path)) throw refusal(path);
    });
    return forwardCall(service, service.methods.get(path) as MethodShape, exchange, grpc, call);
  }
}

function refusal(path: string): VoltError {
  return permissionDenied(`you may not call ${path.slice(1)}; ask the service's owner to share it`);
}

/** Metadata is ASCII, so other names are percent-encoded. */
function decoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}
