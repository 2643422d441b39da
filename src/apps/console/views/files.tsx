import type { VNode } from "preact";
import { useRef, useState } from "preact/hooks";
import { bytesText } from "../../../base/text.js";
import { FolderAPI, WebAPI } from "../../../client/browser/index.js";
import { Button, Dialog, Head, hashOf, Problem, Table, Text, When } from "../components.js";
import { useAction, useLoaded, useRight, useSession } from "../hooks.js";
import { nodeAddress } from "../session.js";
import { Breadcrumbs } from "./breadcrumbs.js";
import { deleteEntry, type Entry, entriesIn, sharedEntries } from "./entries.js";
import { ShareDialog } from "./share.js";

type Asking =
  | { readonly about: "folder" }
  | { readonly about: "share" | "delete"; readonly entry: Entry }
  | { readonly about: "replace"; readonly files: File[] };

const icons: Record<Entry["kind"], string> = {
  folder: "M2.5 5.5v10h15v-8h-8l-2-3h-5z",
  file: "M5 2.5h6.5l3.5 3.5v11.5h-10zM11 3v3.5h3.5",
  wire: "M2 10h3l2.5-6 4.5 12 2.5-6h3.5",
  synapse: "M7 3.5c-3 0 0 6.5-3.5 6.5 3.5 0 .5 6.5 3.5 6.5M13 3.5c3 0 0 6.5 3.5 6.5-3.5 0-.5 6.5-3.5 6.5",
  person: "M10 9.5a3 3 0 100-6 3 3 0 000 6zM4 17c0-6 12-6 12 0",
  secret: "M4.5 9h11v8h-11zM7 9V6a3 3 0 016 0v3",
  key: "M6 13a3 3 0 100-6 3 3 0 000 6zM9 10h8.5v3M14 10v2.5",
  other: "M10 3l6 3.5v7l-6 3.5-6-3.5v-7z",
};
const pageSize = 200;
const blockBytes = 1024 * 1024;

export function FilesView({ id: given, names }: { readonly id: string; readonly names: readonly string[] }): VNode {
  const { client, changes } = useSession();
  const id = given || client.identityId;
  const listing = useLoaded((signal) => entriesIn(client, id, names, signal), [changes]);
  const shared = useLoaded(
    async (signal) => (id === client.identityId ? sharedEntries(client, signal) : []),
    [changes],
  );
  const { run, problem } = useAction();
  const [asking, ask] = useState<Asking>();
  const chooser = useRef<HTMLInputElement>(null);
  const [progress, setProgress] = useState<{ name: string; part: number }>();
  const [isOver, setOver] = useState(false);
  const [shown, setShown] = useState(pageSize);
  const mayAdd = [useRight(id, "create"), useRight(id, "write")].includes(true);
  const addressOf = (name: string): { resourceId: string; filePath: string } => ({
    resourceId: id,
    filePath: [...names, name].join("/"),
  });
  const change = (work: () => Promise<unknown>): Promise<void> =>
    run(() =>
      work()
        .then(() => ask(undefined))
        .finally(listing.reload),
    );

  async function* blocksOf(file: File): AsyncIterable<Uint8Array> {
    for (let offset = 0; offset < file.size; offset += blockBytes) {
      setProgress({ name: file.name, part: offset / file.size });
      yield new Uint8Array(await file.slice(offset, offset + blockBytes).arrayBuffer());
    }
  }
  function upload(files: File[]): Promise<void> {
    ask(undefined);
    return change(async () => {
      for (const file of files)
        await client.files.upload(addressOf(file.name), blocksOf(file)).finally(() => setProgress(undefined));
    });
  }
  const clashes = (files: File[]): File[] =>
    files.filter(({ name }) => listing.value?.some((entry) => entry.name === name));
  const offer = (files: File[]): unknown =>
    clashes(files).length > 0 ? ask({ about: "replace", files }) : upload(files);
  // By a link, so that the browser streams it to disk.
  const download = ({ address }: Entry): Promise<void> =>
    run(async () => {
      const { path } = await client.service(WebAPI).createLink({ ...address, ttlSeconds: 60 });
      Object.assign(document.createElement("a"), { href: `${nodeAddress}${path}?download`, download: "" }).click();
    });

  const tableOf = (entries: Entry[] | undefined, isOwn: boolean): VNode => (
    <Table
      items={entries}
      empty="This folder is empty. Drop files here to upload them."
      keyOf={({ address }) => `${address.resourceId}/${address.filePath}`}
      columns={{
        Name: ({ name, kind, hash }) => (
          <span class="named">
            <svg class="icon" width="20" height="20" role="img" aria-label={kind}>
              <path d={icons[kind]} />
            </svg>
            {hash ? (
              <a href={hash}>
                <Text of={name} />
              </a>
            ) : (
              <Text of={name} />
            )}
          </span>
        ),
        "Size.": ({ kind, size }) => (
          <span class="quiet">{kind === "file" ? bytesText(size) : kind === "synapse" ? "documents" : kind}</span>
        ),
        "Changed.": ({ modified }) => <When ms={modified} />,
      }}
      actions={(entry) => (
        <>
          {["file", "folder"].includes(entry.kind) && (
            <Button label={`Download ${entry.name}`} onClick={() => download(entry)}>
              Download
            </Button>
          )}
          {isOwn && entry.kind !== "person" && (
            <>
              <Button label={`Share ${entry.name}`} onClick={() => ask({ about: "share", entry })}>
                Share
              </Button>
              <Button label={`Delete ${entry.name}`} onClick={() => ask({ about: "delete", entry })}>
                Delete
              </Button>
            </>
          )}
        </>
      )}
    />
  );
  const dialog = { problem, onClose: () => ask(undefined) };
  const hidden = (listing.value?.length ?? 0) - shown;
  return (
    <>
      <Head title={<Breadcrumbs view="files" id={id} names={names} />}>
        {id === client.identityId && <a href={hashOf("files", client.nodeId)}>Whole node</a>}
        {mayAdd && (
          <>
            <Button onClick={() => ask({ about: "folder" })}>New folder</Button>
            <Button main onClick={() => chooser.current?.click()}>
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
            offer([...(currentTarget.files ?? [])]);
            currentTarget.value = "";
          }}
        />
      </Head>
      <Problem of={(asking ? "" : problem) || listing.problem} />
      {progress && (
        <div class="row" role="status">
          <progress class="grow" value={progress.part} /> <Text of={progress.name} />
        </div>
      )}
      {(listing.value || !listing.problem) && (
        <section
          aria-label="Contents"
          class={isOver ? "card over" : "card"}
          onDragOver={(event) => {
            event.preventDefault();
            setOver(true);
          }}
          onDragLeave={() => setOver(false)}
          onDrop={(event) => {
            event.preventDefault();
            setOver(false);
            offer([...(event.dataTransfer?.files ?? [])]);
          }}
        >
          {tableOf(listing.value?.slice(0, shown), mayAdd)}
        </section>
      )}
      {hidden > 0 && (
        <div class="row">
          <Button onClick={() => setShown(shown + pageSize)}>Show more of the other {hidden}</Button>
        </div>
      )}
      {!!shared.value?.length && (
        <section class="card">
          <h2>Shared with you</h2>
          {tableOf(shared.value, false)}
        </section>
      )}
      {asking?.about === "share" && <ShareDialog entry={asking.entry} onClose={dialog.onClose} />}
      {asking?.about === "folder" && (
        <Dialog
          {...dialog}
          title="New folder"
          submit="Create"
          onSubmit={({ name = "" }) =>
            change(() =>
              client.service(FolderAPI).saveEntry({ ...addressOf(name), make: { case: "folder", value: true } }),
            )
          }
        >
          <input name="name" aria-label="Name" placeholder="Name" required autocomplete="off" />
        </Dialog>
      )}
      {asking?.about === "delete" && (
        <Dialog
          {...dialog}
          title={
            <>
              Delete <Text of={asking.entry.name} />?
            </>
          }
          submit="Delete"
          onSubmit={() => change(() => deleteEntry(client, asking.entry))}
        >
          <p>{asking.entry.kind === "file" ? "This" : "All that it holds goes with it. This"} cannot be undone.</p>
        </Dialog>
      )}
      {asking?.about === "replace" && (
        <Dialog {...dialog} title="Replace what is there?" submit="Replace" onSubmit={() => upload(asking.files)}>
          <p>
            This folder already has{" "}
            <Text
              of={clashes(asking.files)
                .map(({ name }) => name)
                .join(", ")}
            />
            .
          </p>
        </Dialog>
      )}
    </>
  );
}
