import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { FolderAPI, SecretAPI, SyncAPI, VoltAPI, WireAPI } from "../../../../client/browser/index.js";
import { Dialog } from "../../actions.js";
import { Choice, Field } from "../../components.js";
import { useSession } from "../../hooks.js";
import { exists } from "../../uploads.js";
import { checkedName, type Entry, nameTaken } from "./entries.js";

export function NewFolderDialog({
  folder,
  onDone,
  onClose,
}: {
  readonly folder: Entry["address"];
  onDone(): void;
  onClose(): void;
}): VNode {
  const { client } = useSession();
  async function make(fields: Record<string, string>): Promise<void> {
    const name = checkedName(fields.name);
    const address = { ...folder, filePath: folder.filePath ? `${folder.filePath}/${name}` : name };
    if (await exists(client, address)) throw nameTaken(name);
    await client
      .service(FolderAPI)
      .saveEntry({ ...address, make: { case: "folder", value: true } })
      .then(onDone);
  }
  return (
    <Dialog title="New folder" submit="Create" onSubmit={make} onClose={onClose}>
      <Field label="Name" name="name" required />
    </Dialog>
  );
}

const kinds = [
  ["wire", "A wire, for messages"],
  ["synapse", "A synapse, for shared documents"],
  ["database", "A database, for SQL"],
  ["secret", "A secret"],
] as const;

export function NewResourceDialog({ folderId, onClose }: { readonly folderId: string; onClose(): void }): VNode {
  const { client } = useSession();
  const [kind, setKind] = useState<(typeof kinds)[number][0]>("wire");
  async function make({ name: given, persist, value = "" }: Record<string, string>): Promise<unknown> {
    const name = checkedName(given);
    if (await client.resources.child(folderId, name)) throw nameTaken(name);
    const request = { create: true, uniqueName: true, createInParentId: folderId, resource: { name } };
    if (kind === "wire") return client.service(WireAPI).saveWire({ ...request, persist: Boolean(persist) });
    if (kind === "synapse") return client.service(SyncAPI).saveSynapse(request);
    if (kind === "database") return client.service(VoltAPI).saveDatabase(request);
    return client
      .service(SecretAPI)
      .putSecret({ resourceId: folderId, path: name, value: new TextEncoder().encode(value), ifVersion: 0 });
  }
  return (
    <Dialog title="Something new" submit="Create" onSubmit={make} onClose={onClose}>
      <Choice label="Kind" value={kind} options={kinds} onChoice={setKind} />
      <Field label="Name" name="name" required />
      {kind === "wire" && (
        <label>
          <input type="checkbox" name="persist" defaultChecked /> Keep its messages
        </label>
      )}
      {kind === "secret" && <Field label="Value" name="value" type="password" autocomplete="new-password" required />}
    </Dialog>
  );
}
