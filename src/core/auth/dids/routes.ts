import { collect } from "../../../base/async/collect.js";
import { isVoltDid } from "../../../base/crypto/did.js";
import { Code, invalid, notFound, permissionDenied, quote, unsupported, VoltError } from "../../../base/errors.js";
import { checkName } from "../../../base/names.js";
import { type ResolveDIDRequest, SsiAPI } from "../../../gen/tdx/volt_api/volt/v1/ssi_api_pb.js";
import { type Caller, type Route, unary } from "../../../rpc/route.js";
import type { Core } from "../../core.js";
import { parseDocument } from "./document.js";
import { type DidUpdate, updateMessage } from "./log.js";

export type RegistryAccess = Pick<Core, "store" | "policy" | "parameters">;

type Parts = RegistryAccess & Pick<Core, "tree" | "didLog" | "registry" | "audit" | "limits" | "changed">;

const defaultPageSize = 100;
const maxPageSize = 1000;

/** The registry lists everyone who has joined, so it is not open to guests unless the owner says so. */
export function requireRegistryAccess({ store, policy, parameters }: RegistryAccess, caller: Caller): void {
  if (parameters.current.enableDidRegistry || policy.hasPrivilege(store, caller, "volt:did-registry")) return;
  throw permissionDenied("this needs enable_did_registry, or volt:api-call for volt:did-registry");
}

/** The node's own DID registry. */
export function didRoutes(parts: Parts): Route[] {
  const { store, tree, didLog, registry, audit, limits, changed } = parts;
  const messageOf = (update: DidUpdate): ReturnType<typeof updateMessage> => updateMessage(update, tree.rootId);

  function resolve({ did, version, atTimestamp }: ResolveDIDRequest): DidUpdate | undefined {
    if (version && atTimestamp) throw invalid("version", "and at_timestamp cannot both be set");
    if (!atTimestamp) return version ? didLog.version(store, did, version) : didLog.last(store, did);
    // Binary search, since a DID can have any number of versions.
    let low = 0;
    let high = didLog.last(store, did)?.version ?? 0;
    while (low < high) {
      const middle = Math.ceil((low + high) / 2);
      if ((didLog.version(store, did, middle)?.timeMs ?? 0) <= atTimestamp) low = middle;
      else high = middle - 1;
    }
    return didLog.version(store, did, low);
  }

  async function pageOf(
    updates: AsyncIterable<DidUpdate>,
    keep: (update: DidUpdate) => boolean,
    skip: number,
    size: number,
  ): Promise<DidUpdate[]> {
    const page: DidUpdate[] = [];
    let passed = 0;
    for await (const update of updates) if (keep(update) && ++passed > skip && page.push(update) === size) break;
    return page;
  }

  return [
    unary(SsiAPI.method.resolveDID, { access: "session" }, (request) => {
      if (!isVoltDid(request.did)) throw invalid("did", 'must be "did:volt:" and a UUID in lower case');
      const update = resolve(request);
      if (!update || update.operation === "delete")
        throw notFound(`did: this node has no such document for ${quote(request.did)}, and asks no other registry`);
      return {
        didDocument: update.json,
        updateSignature: update.signature,
        originVolt: update.origin,
        description: update.description,
      };
    }),

    unary(
      SsiAPI.method.registerDIDDocument,
      { access: "session" },
      async ({ create, didUpdate, updateSignature }, { caller }) => {
        if (!didUpdate) throw invalid("did_update", "is required");
        const { document: json, description, originVolt: origin, operation } = didUpdate;
        const field = "did_update.document";
        const { did } = parseDocument(json, field, limits);
        if (did !== caller.identityId) requireRegistryAccess(parts, caller);
        if (!["", "add", "update"].includes(operation))
          throw invalid("did_update.operation", 'must be "add" or "update"; DeleteDID deletes');
        if (description) checkName("did_update.description", description, limits);
        if (origin && !isVoltDid(origin)) throw invalid("did_update.origin_volt", "must be a node's DID");
        const update = await store.write((tx) => {
          if (create && didLog.isActive(tx, did))
            throw new VoltError(Code.AlreadyExists, `${did} has a document; leave create unset to update it`);
          if (!create && !didLog.isActive(tx, did)) throw notFound(`${did} has no document; set create`);
          audit.record(tx, "grant", caller, `registered a document for ${did}`);
          const signature = updateSignature || didUpdate.updateSignature;
          return registry.register(tx, { json, signature }, { field, did: didUpdate.did, description, origin });
        });
        return { didDocument: messageOf(update) };
      },
    ),

    unary(
      SsiAPI.method.searchDIDRegistry,
      { access: "session" },
      async ({ filter, pageNumber, pageSize }, { caller }) => {
        requireRegistryAccess(parts, caller);
        if (pageSize > maxPageSize) throw invalid("page_size", `must be at most ${maxPageSize}`);
        const size = pageSize || defaultPageSize;
        const prefix = filter.case === "didFilter" ? `did:volt:${filter.value.replace(/^did:volt:/, "")}` : "";
        const keep = ({ operation, description, origin }: DidUpdate): boolean =>
          operation !== "delete" &&
          (filter.case !== "descriptionFilter" || description.includes(filter.value)) &&
          (filter.case !== "originFilter" || origin === filter.value);
        const page = await pageOf(didLog.latest(store, prefix), keep, Math.max(0, pageNumber - 1) * size, size);
        return { didDocument: page.map(messageOf) };
      },
    ),

    unary(
      SsiAPI.method.getDIDRegistryUpdates,
      { access: "session" },
      async ({ sinceId, maxUpdates, originVolt }, { caller }) => {
        requireRegistryAccess(parts, caller);
        const size = Math.min(maxUpdates || maxPageSize, maxPageSize);
        const page = await pageOf(
          didLog.since(store, sinceId),
          ({ origin }) => !originVolt || origin === originVolt,
          0,
          size,
        );
        return { update: page.map(messageOf) };
      },
    ),

    unary(
      SsiAPI.method.deleteDID,
      { access: { privilege: "volt:delete-did" } },
      async ({ target, force, keyPassphrase }) => {
        if (keyPassphrase) throw unsupported("key_passphrase", "passphrases on other keys than its own");
        if (!target.value) throw invalid("did or origin_volt", "is required");
        if (target.value === tree.rootId) throw invalid("did or origin_volt", "must not be this node");
        await store.write(async (tx) => {
          tx.afterCommit(changed);
          if (target.case === "originVolt") {
            for (const { did, origin } of await collect(didLog.latest(tx, "")))
              if (origin === target.value) await didLog.erase(tx, did);
            return;
          }
          const last = didLog.last(tx, target.value);
          if (!last || (!force && last.operation === "delete"))
            throw notFound(`did: there is no document for ${quote(target.value)}`);
          if (force) await didLog.erase(tx, last.did);
          else didLog.delete(tx, last);
        });
        return {};
      },
    ),
  ];
}
