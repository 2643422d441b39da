import type { MessageInitShape } from "@bufbuild/protobuf";
import { Action } from "../../../base/actions.js";
import { invalid, notFound, permissionDenied, quote } from "../../../base/errors.js";
import { Kind } from "../../../base/kinds.js";
import { VoltAPI } from "../../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import type { IdentitySchema } from "../../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { type Caller, type Route, unary } from "../../../rpc/route.js";
import type { Pager } from "../../resources/pages.js";
import type { ResourceRecord } from "../../resources/record.js";
import { type SearchPosition, search } from "../../resources/search.js";
import { patternTerm } from "../../resources/terms.js";
import type { Store } from "../../store/store.js";
import { aliasMatcher, aliasMessage } from "./aliases.js";
import { IdentityEditor, type IdentityEditorParts } from "./identity-editor.js";

/** Reading and saving identities and groups. */
export function identityRoutes(parts: IdentityEditorParts & { readonly store: Store; readonly pager: Pager }): Route[] {
  const { store, tree, identities, policy, pager } = parts;
  const editor = new IdentityEditor(parts);

  function messageOf(resource: ResourceRecord): MessageInitShape<typeof IdentitySchema> {
    return {
      resource: tree.message(resource),
      alias: identities.aliasesOf(store, resource.id).map((alias) => aliasMessage(resource.id, alias)),
    };
  }

  /** Whoever may change identities must be able to see them. */
  function maySee(caller: Caller, resource: ResourceRecord): boolean {
    return (
      policy.permits(store, caller, Action.read, resource) || policy.hasPrivilege(store, caller, "volt:save-identity")
    );
  }

  return [
    unary(VoltAPI.method.getIdentity, { access: "session" }, ({ lookup }, { caller }) => {
      if (!lookup.value) throw invalid("identity_did or fingerprint", "is required");
      const resource = identities.find(
        store,
        lookup.case === "fingerprint" ? (identities.didOf(store, lookup.value) ?? "") : lookup.value,
      );
      if (!resource) throw notFound(`there is no identity for ${quote(lookup.value)}`);
      if (!maySee(caller, resource)) throw permissionDenied(`you lack ${Action.read} on that identity`);
      return { identity: messageOf(resource) };
    }),

    unary(VoltAPI.method.getIdentities, { access: "session" }, async (request, { caller }) => {
      const { name, alias } = request;
      const anyAlias =
        !alias ||
        !(
          alias.id ||
          alias.alias ||
          alias.aliasType ||
          alias.publicKey ||
          alias.issuerId ||
          alias.authenticate ||
          alias.description
        );
      const matches = alias && aliasMatcher(alias, "alias", true);
      const terms = [patternTerm("kind", [Kind.identity]), patternTerm("name", [name || "*"])];
      const wanted = (record: ResourceRecord): boolean =>
        (!alias?.identityDid || alias.identityDid === record.id) &&
        (anyAlias || !matches || identities.aliasesOf(store, record.id).some(matches)) &&
        maySee(caller, record);
      const { records, nextPageToken } = await pager.optionalPage(
        request,
        (from: SearchPosition | undefined) => search(store, tree, terms, from),
        wanted,
      );
      return { identity: records.map(messageOf), nextPageToken };
    }),

    unary(VoltAPI.method.saveIdentity, { access: "session" }, async (request, { caller }) => ({
      identity: messageOf(await store.write((tx) => editor.save(tx, caller, request))),
    })),
  ];
}
