import { Action } from "../../base/actions.js";
import { failedPrecondition, invalid, quote } from "../../base/errors.js";
import { hasKind, Kind } from "../../base/kinds.js";
import { overLimit } from "../../base/limits.js";
import type { Change } from "../../core/resources/tree.js";
import type { Transaction } from "../../core/store/transaction.js";
import { SqliteServerAPI } from "../../gen/tdx/volt_api/data/v1/sqlite_server_api_pb.js";
import { DataViewAPI } from "../../gen/voltmesh/v1/data_view_api_pb.js";
import { type Route, unary } from "../../rpc/route.js";
import { declare, defaultOf } from "./parameters.js";
import type { SqlParts } from "./parts.js";
import { viewRecords } from "./records.js";
import { SqlSession } from "./session.js";
import { Target } from "./target.js";

/** Saving and reading the definitions of data views. */
export function viewRoutes(parts: SqlParts): Route[] {
  const { store, tree, policy, editor, authorization, ownerId, limits } = parts;

  function follow(tx: Transaction, { before, after, source }: Change): void {
    if (before && !hasKind(after?.kinds ?? [], Kind.dataView)) tx.delete(viewRecords, before.id);
    const original = source && tx.get(viewRecords, source.id);
    if (!original || !after) return;
    // A copy uses its new owner's rights, or it would outlast the share that it was copied through.
    const { id, owner } = after;
    const author = {
      principal: owner,
      identityId: owner,
      sessionId: "",
      isOwner: owner === ownerId,
      address: "",
      relayed: false,
    };
    tx.put(viewRecords, id, { ...original, author });
  }
  tree.onChange(follow, [Kind.dataView]);

  return [
    unary(SqliteServerAPI.method.saveDataView, { access: "session" }, async (request, call) => {
      const { sql, allowSubSelect: allowsSubSelect } = request;
      const parameters = request.parameter.map(declare);
      if (sql.length + JSON.stringify(parameters).length > limits.maxResourceBytes)
        throw overLimit("the view is too large", limits, "maxResourceBytes");
      const source = new Target(parts, call, request.sourceDatabaseId, "source_database_id");
      source.requireNoView();
      const { writes, parameterNames } = await SqlSession.run(parts, call, source, false, (session) =>
        session.ask("describe", sql),
      );
      if (writes) source.hold("write");
      if (writes && allowsSubSelect) throw invalid("allow_sub_select", "cannot go with a view that writes");
      const unused = parameters.find(({ name }) => !parameterNames.includes(name));
      if (unused)
        throw invalid(`the parameter ${quote(unused.name)}`, `has no placeholder; write :${unused.name} in the SQL`);
      const view = {
        sourceId: source.sourceId,
        sourceCreatedMs: source.named.createdMs,
        sql,
        allowsSubSelect,
        parameters,
        author: authorization.makerOf(call.caller),
      };
      const saved = await store.write(async (tx) => {
        const before = request.create ? undefined : tree.find(tx, request.resource?.id ?? "");
        const resource = await editor.save(tx, call.caller, request, { kinds: [Kind.dataView] });
        if (before && !hasKind(before.kinds, Kind.dataView))
          throw failedPrecondition(`resource.id: ${quote(before.name)} is not a data view`);
        tx.put(viewRecords, resource.id, view);
        return resource;
      });
      return { resource: tree.message(saved) };
    }),

    unary(DataViewAPI.method.getDataView, { access: "session" }, ({ resourceId }, call) => {
      const { id, name } = policy.require(store, call.caller, Action.databaseRead, resourceId, "resource_id");
      const view = store.get(viewRecords, id);
      if (!view) throw failedPrecondition(`resource_id: ${quote(name)} is not a data view`);
      const { sourceId } = new Target(parts, call, view.sourceId, "the view's source");
      const parameter = view.parameters.map((each) => ({
        name: each.name,
        dataType: each.type,
        defaultValue: { value: defaultOf(each) },
        includeDefaultValue: each.hasDefault,
      }));
      return { sourceDatabaseId: sourceId, sql: view.sql, allowSubSelect: view.allowsSubSelect, parameter };
    }),
  ];
}
