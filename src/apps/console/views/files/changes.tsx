// The dialogs that rename, move and delete.

import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { FolderSyncAPI, Kind, type Resource, VoltAPI } from "../../../../client/browser/index.js";
import { Button, Dialog } from "../../actions.js";
import { Field, Problem, Text } from "../../components.js";
import { useLoaded, useSession } from "../../hooks.js";
import { countOf } from "../../wording.js";
import { checkedName, deleteEntry, type Entry, forEach, nameTaken, originalOf } from "./entries.js";

interface Common {
  /** The folder may have changed, also if some of the work has failed. */
  onDone(): void;
  onClose(): void;
}

type Several = Common & { readonly entries: readonly Entry[] };
type InFolder = { readonly folderId: string };
type One = Common & InFolder & { readonly entry: Entry };

const labelOf = ([first, ...rest]: readonly Entry[]): string =>
  rest.length > 0 ? countOf(rest.length + 1, "item") : (first?.name ?? "");

export function DeleteDialog({ entries, onDone, onClose }: Several): VNode {
  const { client } = useSession();
  const remove = (): Promise<void> => forEach(entries, (entry) => deleteEntry(client, entry)).finally(onDone);
  return (
    <Dialog title={`Delete ${labelOf(entries)}?`} submit="Delete" onSubmit={remove} onClose={onClose}>
      {entries.some(({ isLink }) => isLink) && (
        <p>A folder of the node's disk is only unlinked. Its files stay there.</p>
      )}
      {entries.some(({ kind, isLink }) => kind === "folder" && !isLink) && <p>All that a folder holds goes with it.</p>}
      <p>This cannot be undone.</p>
    </Dialog>
  );
}

export function RenameDialog({ entry, folderId, onDone, onClose }: One): VNode {
  const { client } = useSession();
  const { resourceId: id } = entry.address;
  async function rename(fields: Record<string, string>): Promise<void> {
    const name = checkedName(fields.name);
    const other = await client.resources.child(folderId, name);
    if (other && other.id !== id) throw nameTaken(name);
    await client.service(VoltAPI).saveResource({ resource: { id, name } }).then(onDone);
  }
  return (
    <Dialog title={`Rename ${entry.name}`} submit="Rename" onSubmit={rename} onClose={onClose}>
      <Field label="Name" name="name" defaultValue={entry.name} required />
    </Dialog>
  );
}

export function MoveDialog({ entries, folderId, onDone, onClose }: Several & InFolder): VNode {
  const { client } = useSession();
  const api = client.service(VoltAPI);
  const [targetId, setTargetId] = useState(folderId);
  const { value: place, problem } = useLoaded(
    async (signal) => {
      const resourceId = targetId;
      const [{ ancestor }, { descendant }] = await Promise.all([
        api.getResourceAncestors({ resourceId, includeResourceId: true, depth: 1 }, { signal }),
        api.getResourceDescendants({ resourceId, depth: 1, descendantKind: [Kind.folder], pageSize: 1000 }, { signal }),
      ]);
      const inner = descendant.filter(({ id }) => !entries.some(({ address }) => address.resourceId === id));
      return { target: ancestor[0] as Resource, parent: ancestor[1], inner };
    },
    [targetId],
  );
  const nameOf = ({ id, name }: Resource): string => (id === client.homeId ? "Home" : name);
  async function moveOne({ name, address: { resourceId } }: Entry): Promise<void> {
    if (await client.resources.child(targetId, name)) throw nameTaken(name);
    await api.moveResource({ resourceId, fromResourceId: folderId, toResourceId: targetId });
  }
  const isReady = place?.target.id === targetId && targetId !== folderId;
  return (
    <Dialog
      title={`Move ${labelOf(entries)}`}
      submit={isReady ? "Move here" : undefined}
      onSubmit={() => forEach(entries, moveOne).finally(onDone)}
      onClose={onClose}
    >
      <Problem of={problem} />
      {place && (
        <>
          <p>
            {isReady ? "To" : "Choose a folder. It is now in"}{" "}
            <strong>
              <Text of={nameOf(place.target)} />
            </strong>
          </p>
          <div class="row list">
            {[place.parent ?? [], place.inner].flat().map((folder) => (
              <Button key={folder.id} onClick={() => setTargetId(folder.id)}>
                {folder === place.parent && "↑ "}
                <Text of={nameOf(folder).slice(0, 32)} />
              </Button>
            ))}
          </div>
        </>
      )}
    </Dialog>
  );
}

/** Keeps one of the two files of a sync's conflict. The other stays among the earlier versions. */
export function ConflictDialog({ entry, folderId, onDone, onClose }: One): VNode {
  const { client } = useSession();
  const original = originalOf(entry) as string;
  const { value: files, problem } = useLoaded(
    () => Promise.all([entry.name, original].map((name) => client.resources.child(folderId, name))),
    [],
  );
  async function resolve({ keep }: Record<string, string>): Promise<void> {
    const [copy, first] = (files ?? []).map(
      (file) => file && { path: file.name, ifVersion: `file:${file.contentHash}` },
    );
    const remove = { case: "delete", value: true } as const;
    const changes =
      keep === "copy"
        ? [
            ...(first ? [{ ...first, action: remove }] : []),
            { ...copy, action: { case: "moveTo", value: original } as const },
          ]
        : [{ ...copy, action: remove }];
    const { results } = await client
      .service(FolderSyncAPI)
      .changeEntries({ resourceId: folderId, changes, keep: {} })
      .finally(onDone);
    const failed = results.find(({ code }) => code !== 0);
    if (failed) throw new Error(failed.message);
  }
  return (
    <Dialog title={`Which ${original} stays?`} submit={files && "Keep it"} onSubmit={resolve} onClose={onClose}>
      <Problem of={problem} />
      <p>Two machines changed this file at once. The one that you do not keep goes to the earlier versions.</p>
      {Object.entries({ original, copy: entry.name }).map(([value, name]) => (
        <label key={value} class="mono">
          <input type="radio" name="keep" value={value} required /> <Text of={name} />
        </label>
      ))}
    </Dialog>
  );
}
