import { create } from "@bufbuild/protobuf";
import { unsupported } from "../../base/errors.js";
import { DatabaseAttribute, Kind } from "../../base/kinds.js";
import type { SaveRequest } from "../../core/resources/editor.js";
import type { ResourceInit } from "../../core/resources/record.js";
import { SqliteDatabaseAPI } from "../../gen/tdx/volt_api/data/v1/sqlite_database_api_pb.js";
import { SqliteServerAPI } from "../../gen/tdx/volt_api/data/v1/sqlite_server_api_pb.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { DiscoveryMode, ResourceSchema } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { type Caller, type Route, unary } from "../../rpc/route.js";
import { auditorOf } from "./auditing.js";
import type { SqlParts } from "./parts.js";
import { SqlSession } from "./session.js";
import { withoutStrings } from "./statements.js";
import { Target } from "./target.js";

type Flags = Record<keyof typeof DatabaseAttribute, boolean>;

const session = { access: "session" } as const;

/** Making databases, and changing them in bulk. */
export function databaseRoutes(parts: SqlParts): Route[] {
  const { store, tree, editor, limits } = parts;

  async function save(caller: Caller, request: SaveRequest, asked: Flags): Promise<{ resource: ResourceInit }> {
    const flags = Object.entries(DatabaseAttribute).flatMap(([flag, name]) => (asked[flag as keyof Flags] ? name : []));
    const additions = { kinds: [Kind.database, Kind.sqliteDatabase], flags };
    return { resource: tree.message(await store.write((tx) => editor.save(tx, caller, request, additions))) };
  }

  const bulk = { ...session, maxRequestBytes: limits.maxContentBytes, sizeLimit: "maxContentBytes" } as const;
  return [
    unary(VoltAPI.method.saveDatabase, session, (request, { caller }) => save(caller, request, request)),

    unary(SqliteServerAPI.method.createDatabase, session, (request, { caller }) => {
      const { name, description, alias, createInParentId, discoverable } = request;
      if (discoverable === DiscoveryMode.PUBLIC || discoverable === DiscoveryMode.PUBLIC_GLOBAL)
        throw unsupported("a PUBLIC discoverable", "way to list a database to those who may not read it");
      const resource = create(ResourceSchema, { name, description, alias });
      return save(caller, { resource, create: true, createInParentId, purgeAttributes: false }, request);
    }),

    unary(SqliteDatabaseAPI.method.bulkUpdate, bulk, async ({ databaseId, statement }, call) => {
      const target = new Target(parts, call, databaseId);
      target.requireNoView();
      await SqlSession.run(parts, call, target, true, async (session) => {
        const audit = auditorOf(parts, call.caller, target.sourceId, () => withoutStrings(statement));
        await session.ask("runAll", statement).catch(audit.failure);
        await audit.note("write");
        await session.commit();
      });
      return {};
    }),
  ];
}
