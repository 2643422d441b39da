import type { Maker } from "../../core/jobs/authorization.js";
import { bytesTable, jsonTable, keyOf, sortable, type Table } from "../../core/store/table.js";
import type { AttributeDataType, AttributeValue } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";

export interface DatabaseRecord {
  /** Its name in the folder `databases`. A resource's id would not do, since a caller chooses that and can use it again. */
  readonly file: string;
  /** What counts against its owner's quota. While it is 0 the file may be missing. */
  readonly bytes: number;
  /** Set if it has no file, and is in `databasePages`. The count shows whether a working copy is current. */
  readonly encrypted?: { readonly commits: number } | undefined;
}

/** By the resource's id, from its first write. */
export const databaseRecords = jsonTable<DatabaseRecord>("databases", { cached: true });

/** The pages of encrypted databases, by `file` and page number. */
export const databasePages: Table<Uint8Array> = { ...bytesTable("database-pages"), isSecret: true };

export function pageKey(file: string, page: number): string {
  return keyOf(file, sortable(page));
}

export interface ViewRecord {
  readonly sourceId: string;
  /** Anyone can give a new resource the id of a deleted one. */
  readonly sourceCreatedMs: number;
  readonly sql: string;
  readonly allowsSubSelect: boolean;
  readonly parameters: readonly {
    readonly name: string;
    readonly type: AttributeDataType;
    /** With no text, the default is NULL. */
    readonly hasDefault: boolean;
    readonly defaultField?: AttributeValue["value"]["case"];
    readonly defaultText?: string | undefined;
  }[];
  /** Whose rights on the source the view uses. */
  readonly author: Maker;
}

/** By the view's id. It is no attribute, since whoever may write to a view could then change its SQL. */
export const viewRecords = jsonTable<ViewRecord>("database-views", { cached: true });
