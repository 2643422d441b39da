import type { VNode } from "preact";
import { useEffect, useMemo, useRef, useState } from "preact/hooks";
import { pause } from "../../../../base/async/abort.js";
import { Button, useAction, useDialog } from "../../actions.js";
import { Choice, Head, Problem, Search } from "../../components.js";
import { useLoaded, usePrivilege, useRight, useSession } from "../../hooks.js";
import { hashOf } from "../../route.js";
import type { UploadQueue } from "../../uploads.js";
import { countOf } from "../../wording.js";
import { Breadcrumbs } from "../breadcrumbs.js";
import { ConflictDialog, DeleteDialog, MoveDialog, RenameDialog } from "./changes.js";
import { download, PreviewDialog } from "./content.js";
import { filesIn, type NamedFile } from "./dropped.js";
import {
  type Entry,
  findBelow,
  isFolderOnDisk,
  keyOf,
  listFolder,
  maxFound,
  originalOf,
  sharedEntries,
} from "./entries.js";
import { EntryTable } from "./entry-table.js";
import { NewFolderDialog, NewResourceDialog } from "./new-resource.js";
import { ShareDialog } from "./share.js";
import { VersionsDialog } from "./versions.js";

interface Props {
  readonly id: string;
  /** A path below a folder on disk. */
  readonly names: readonly string[];
  readonly uploads: UploadQueue;
}

const { compare } = new Intl.Collator(undefined, { numeric: true });
const orders = {
  name: (a: Entry, b: Entry): number =>
    Number(a.kind === "file") - Number(b.kind === "file") || compare(a.name, b.name),
  size: (a: Entry, b: Entry): number => Number(b.size - a.size),
  time: (a: Entry, b: Entry): number => Number(b.modified - a.modified),
};
const orderNames = [
  ["name", "By name"],
  ["time", "Newest first"],
  ["size", "Largest first"],
] as const;
const typingMs = 300;
/** No event reports a change in a linked folder. */
const diskPollMs = 2000;

export function FilesView({ id: given, names, uploads }: Props): VNode {
  const session = useSession();
  const { client, rules, isDevice } = session;
  const id = given || client.homeId;
  const mayRead = useRight(id, "read");
  const mayCreate = useRight(id, "create");
  const mayWrite = useRight(id, "write");
  const mayDelete = useRight(id, "delete");
  const sharesAll = usePrivilege("save-access");
  const mayReadRoot = useRight(client.nodeId, "read");
  const [text, setText] = useState("");
  const [order, setOrder] = useState<keyof typeof orders>("name");
  const [selected, select] = useState<ReadonlySet<string>>(new Set());
  const [isOver, setOver] = useState(false);
  const [dialog, open] = useDialog();
  const { run } = useAction();
  const chooser = useRef<HTMLInputElement>(null);

  const listing = useLoaded(
    async (signal) => (mayRead ? listFolder(client, id, names, signal) : undefined),
    [mayRead],
    { onChange: true },
  );
  const isOnDisk = listing.value?.isOnDisk;
  useEffect(() => {
    const timer = isOnDisk ? setInterval(listing.reload, diskPollMs) : undefined;
    return () => clearInterval(timer);
  }, [isOnDisk, listing.problem]);
  const showsShared = id === client.homeId && (!isDevice || mayRead === false);
  const shared = useLoaded(
    async (signal) => (showsShared ? sharedEntries(client, isDevice ? undefined : rules, signal) : []),
    [showsShared, rules],
    { onChange: true },
  );
  const below = useLoaded(
    async (signal) => (text ? pause(typingMs, signal).then(() => findBelow(client, id, text, signal)) : []),
    [text],
    { onChange: true },
  );
  const sorted = useMemo(() => listing.value?.entries.toSorted(orders[order]), [listing.value, order]);
  const entries = useMemo(
    () => sorted?.filter(({ name }) => name.toLowerCase().includes(text.toLowerCase())),
    [sorted, text],
  );
  const here = useMemo(() => new Set(sorted?.map(keyOf)), [sorted]);
  const deeper = text ? (below.value?.filter((entry) => !here.has(keyOf(entry))) ?? []) : [];
  // Only what is in view, so that no hidden entry is acted on.
  const chosen = useMemo(() => entries?.filter((entry) => selected.has(keyOf(entry))) ?? [], [entries, selected]);

  const folder = { resourceId: id, filePath: names.join("/") };
  const mayAdd = mayCreate || (isOnDisk && mayWrite);
  const owns = ({ owner }: Entry): boolean => owner === client.identityId;
  const mayRemove = (entry: Entry): boolean => entry.kind !== "person" && (mayDelete === true || owns(entry));
  const onDone = listing.reload;
  async function upload(files: readonly NamedFile[]): Promise<void> {
    // The list may not have come yet.
    const onDisk = isOnDisk ?? (await isFolderOnDisk(client, id));
    uploads.add(
      files.map(([path, file]) => ({
        client,
        isOnDisk: onDisk,
        file,
        address: { resourceId: id, filePath: [...names, path].join("/") },
      })),
    );
  }
  function choose(wholeFolder: boolean): void {
    chooser.current?.toggleAttribute("webkitdirectory", wholeFolder);
    chooser.current?.click();
  }
  const remove = (some: Entry[]): void =>
    open((onClose) => <DeleteDialog entries={some} onDone={onDone} onClose={onClose} />);
  const preview = (entry: Entry): void => open((onClose) => <PreviewDialog entry={entry} onClose={onClose} />);
  const showVersions = (name: string): void =>
    open((onClose) => (
      <VersionsDialog resourceId={id} filePath={name} mayRestore={mayWrite === true} onClose={onClose} />
    ));
  const actionsOn = (entry: Entry, isHere: boolean): VNode => (
    <>
      {isHere && !isOnDisk && mayRemove(entry) && originalOf(entry) !== undefined && (
        <Button
          label={`Resolve ${entry.name}`}
          onClick={() =>
            open((onClose) => <ConflictDialog entry={entry} folderId={id} onDone={onDone} onClose={onClose} />)
          }
        >
          Resolve
        </Button>
      )}
      {(entry.kind === "file" || (entry.kind === "folder" && !isDevice)) && (
        <Button label={`Download ${entry.name}`} onClick={() => download(session, entry)}>
          Download
        </Button>
      )}
      {entry.kind !== "person" && (sharesAll || owns(entry)) && (
        <Button
          label={`Share ${entry.name}`}
          onClick={() => open((onClose) => <ShareDialog entry={entry} onClose={onClose} />)}
        >
          Share
        </Button>
      )}
      {isHere && mayRemove(entry) && (
        <Button label={`Delete ${entry.name}`} onClick={() => remove([entry])}>
          Delete
        </Button>
      )}
    </>
  );
  const selection = {
    has: (entry: Entry): boolean => selected.has(keyOf(entry)),
    toggle(entry: Entry): void {
      const next = new Set(selected);
      if (!next.delete(keyOf(entry))) next.add(keyOf(entry));
      select(next);
    },
  };
  const only = chosen.length === 1 ? chosen[0] : undefined;
  const otherTable = (title: string, found: Entry[] | undefined): VNode | false =>
    !!found?.length && (
      <section class="card">
        <h2>{title}</h2>
        <EntryTable entries={found} empty="" onPreview={preview} actions={(entry) => actionsOn(entry, false)} />
      </section>
    );

  return (
    <>
      <Head title={<Breadcrumbs view="files" id={id} names={names} />}>
        {id === client.homeId && mayReadRoot && <a href={hashOf("files", client.nodeId)}>Whole node</a>}
        {mayAdd && (
          <>
            <Button
              onClick={() => open((onClose) => <NewFolderDialog folder={folder} onDone={onDone} onClose={onClose} />)}
            >
              New folder
            </Button>
            {!isOnDisk && (
              <Button onClick={() => open((onClose) => <NewResourceDialog folderId={id} onClose={onClose} />)}>
                New…
              </Button>
            )}
            <Button onClick={() => choose(true)}>Upload a folder</Button>
            <Button main onClick={() => choose(false)}>
              Upload
            </Button>
          </>
        )}
        <input
          ref={chooser}
          type="file"
          multiple
          hidden
          onChange={({ currentTarget }) => {
            const files = [...(currentTarget.files ?? [])].map(
              (file): NamedFile => [file.webkitRelativePath || file.name, file],
            );
            currentTarget.value = "";
            run(() => upload(files));
          }}
        />
      </Head>
      <Problem
        of={
          listing.problem || (mayRead === false && !shared.value?.length ? "This folder is not shared with you." : "")
        }
      />
      {mayRead !== false && !listing.problem && (
        <section
          aria-label="Contents"
          class={isOver ? "card stack over" : "card stack"}
          onDragOver={(event) => {
            event.preventDefault();
            setOver(mayAdd === true);
          }}
          onDragLeave={() => setOver(false)}
          onDrop={(event) => {
            const { dataTransfer } = event;
            event.preventDefault();
            setOver(false);
            if (dataTransfer) run(() => filesIn(dataTransfer).then(upload));
          }}
        >
          <div class="row">
            <Search label="Find by name" onText={setText} />
            <Choice label="Order" value={order} options={orderNames} onChoice={setOrder} />
            {!isOnDisk && <Button onClick={() => showVersions("")}>Earlier versions</Button>}
          </div>
          {chosen.length > 0 && (
            <div class="row" role="toolbar" aria-label="Selection">
              <span class="grow">{chosen.length.toLocaleString()} selected</span>
              <Button onClick={() => select(new Set(entries?.map(keyOf)))}>Select all</Button>
              <Button onClick={() => select(new Set())}>Select none</Button>
              {only?.kind === "file" && !isOnDisk && <Button onClick={() => showVersions(only.name)}>Versions</Button>}
              {only && !isOnDisk && (mayWrite || owns(only)) && (
                <Button
                  onClick={() =>
                    open((onClose) => <RenameDialog entry={only} folderId={id} onDone={onDone} onClose={onClose} />)
                  }
                >
                  Rename
                </Button>
              )}
              {!isOnDisk && chosen.every(mayRemove) && (
                <Button
                  onClick={() =>
                    open((onClose) => <MoveDialog entries={chosen} folderId={id} onDone={onDone} onClose={onClose} />)
                  }
                >
                  Move
                </Button>
              )}
              {chosen.every(mayRemove) && (
                <Button onClick={() => remove(chosen)}>Delete {countOf(chosen.length, "item")}</Button>
              )}
            </div>
          )}
          <EntryTable
            entries={entries}
            empty={
              text
                ? "Nothing in this folder has that name."
                : `This folder is empty.${mayAdd ? " Drop files here to upload them." : ""}`
            }
            selection={selection}
            onPreview={preview}
            actions={(entry) => actionsOn(entry, true)}
          />
        </section>
      )}
      {otherTable(
        below.value?.length === maxFound ? "The first that were found further down" : "Found further down",
        deeper,
      )}
      {otherTable("Shared with you", shared.value)}
      {dialog}
    </>
  );
}
