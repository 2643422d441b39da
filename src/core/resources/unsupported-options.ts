// The official utility package asks for options with attributes of a plain SaveResource. Storing one is not honouring it.

import { Code, unsupported, VoltError } from "../../base/errors.js";
import { canonicalTerm, DatabaseAttribute, hasKind, isDatabase, takesEncryptedFlag } from "../../base/kinds.js";
import { type AttributeRecord, isSwitchedOn } from "./attributes.js";
import type { ResourceRecord } from "./record.js";
import type { Change, Tree } from "./tree.js";

/** For each flag, what this node lacks. */
const missingFeatures = new Map<string, string>([
  [DatabaseAttribute.encrypted, "flag for encryption, except on a wire, a synapse or a database"],
  [DatabaseAttribute.readAudit, "audit of reads, except of a SQL database"],
  [DatabaseAttribute.writeAudit, "audit of writes, except to a SQL database"],
]);

const proxyKind = "volt:http-proxy";

function flagsOf(record: ResourceRecord | undefined): AttributeRecord[] {
  return (record?.attributes ?? []).filter((attribute) => {
    const name = canonicalTerm(attribute.name);
    if (!missingFeatures.has(name) || !isSwitchedOn(attribute)) return false;
    return !(name === DatabaseAttribute.encrypted ? takesEncryptedFlag : isDatabase)(record?.kinds ?? []);
  });
}

/** What an earlier release has stored can still be changed and copied. */
function refuseNew({ before, after, source }: Change): void {
  if (!after) return;
  const earlier = before ?? source;
  for (const { name } of flagsOf(after)) {
    if (!flagsOf(earlier).some((flag) => flag.name === name))
      throw unsupported(name, missingFeatures.get(canonicalTerm(name)) ?? "");
  }
  if (hasKind(after.kinds, proxyKind) && !hasKind(earlier?.kinds ?? [], proxyKind))
    throw new VoltError(Code.Unimplemented, `the kind ${proxyKind} would forward nothing; call SaveHttpForwarder`);
}

export function refuseUnsupportedOptions(tree: Tree): void {
  tree.onChange((_tx, change) => refuseNew(change));
  // An earlier release stored these flags, and they must not read back as being in force.
  const hasFlags = (record: ResourceRecord): boolean => flagsOf(record).length > 0;
  tree.onMessage(hasFlags, (record, message) => {
    const names = flagsOf(record).map(({ name }) => name);
    message.attribute = (message.attribute ?? []).filter(({ attributeId = "" }) => !names.includes(attributeId));
  });
}
