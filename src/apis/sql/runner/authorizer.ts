import { permissionDenied, quote, type VoltError } from "../../../base/errors.js";

/** The numbers of SQLite's authorizer actions. Every other action writes. */
const action = {
  pragma: 19,
  read: 20,
  select: 21,
  transaction: 22,
  attach: 24,
  detach: 25,
  createVirtualTable: 29,
  function: 31,
  recursive: 33,
};
const allow = 0;
const deny = 1;

/** These describe the schema or check the file, whatever their argument. */
const describingPragmas =
  /^(table_(x?info|list)|index_(x?info|list)|foreign_key_(list|check)|(integrity|quick)_check|(function|collation|module)_list)$/i;
/** These may be read, and not set. */
const readablePragmas =
  /^(page_(count|size)|freelist_count|(schema|data)_version|foreign_keys|journal_mode|synchronous|auto_vacuum|encoding)$/i;
/** Setting one of these is an ordinary write. */
const writablePragmas = /^(user_version|application_id|defer_foreign_keys)$/i;
const virtualTables = /^(fts5|fts5vocab|rtree|rtree_i32)$/i;
const unsafeFunctions = /^(load_extension|fts3_tokenizer)$/i;

/** Decides what a caller's statement may do, from what SQLite says that it would do. */
export class Authorizer {
  /** Whether a statement has asked to write since this was last cleared. */
  sawWrite = false;
  /** Why the last refusal was made, since SQLite says only "not authorized". */
  refusal: VoltError | undefined;
  /** Set while the runner's own statements run. */
  isTrusted = false;

  readonly decide = (code: number, first: string | null, second: string | null): number => {
    const reason = this.isTrusted ? undefined : this.#whyNot(code, first ?? "", second);
    if (reason) this.refusal = permissionDenied(reason);
    return reason ? deny : allow;
  };

  #whyNot(code: number, first: string, second: string | null): string | undefined {
    switch (code) {
      case action.read:
      case action.select:
      case action.recursive:
        return undefined;
      case action.function:
        return unsafeFunctions.test(second ?? "") ? `the function ${second} is not allowed` : undefined;
      case action.attach:
      case action.detach:
        return "ATTACH, DETACH and VACUUM are not allowed: a statement reaches one database, which shrinks by itself";
      case action.transaction:
        return `${first} is not allowed: remove it, since the node makes one transaction of each \`voltmesh db exec\` or BulkUpdate; Execute has a transaction field`;
      case action.pragma:
        if (describingPragmas.test(first)) return undefined;
        if (second === null && readablePragmas.test(first)) return undefined;
        if (!writablePragmas.test(first))
          return `PRAGMA ${quote(first)} is not allowed${second === null ? "" : " to be set"}`;
        this.sawWrite ||= second !== null;
        return undefined;
      default:
        this.sawWrite = true;
        if (code !== action.createVirtualTable || virtualTables.test(second ?? "")) return undefined;
        return `the module ${quote(second ?? "")} is not allowed; fts5 and rtree are`;
    }
  }
}
