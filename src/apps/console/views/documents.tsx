import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { collect } from "../../../base/async/collect.js";
import { childOf, type Json, type Location, pathOf } from "../../../base/json/values.js";
import { DocumentAPI, SyncAPI } from "../../../client/browser/index.js";
import { Badge, Button, Dialog, Form, Head, hashOf, Problem, Table, Text } from "../components.js";
import { useAction, useLoaded, useSession, useStream } from "../hooks.js";
import { Breadcrumbs } from "./breadcrumbs.js";

/** The value that is being edited, or with `isNew` the object or array that gets a new child. */
interface Editing {
  readonly location: Location;
  readonly value: Json | undefined;
  readonly isNew: boolean;
}

interface Editor {
  edit(editing: Editing): void;
  remove(location: Location): void;
}

const pageSize = 100;
const maxChars = 500;

export function DocumentsView({
  id,
  documentId,
}: {
  readonly id: string;
  readonly documentId: string | undefined;
}): VNode {
  return documentId ? <DocumentView id={id} documentId={documentId} /> : <SynapseView id={id} />;
}

function SynapseView({ id }: { readonly id: string }): VNode {
  const { client } = useSession();
  const documents = useLoaded(
    (signal) => collect(client.service(DocumentAPI).listDocuments({ synapseId: id }, { signal })),
    [id],
    5000,
  );
  return (
    <>
      <Head title={<Breadcrumbs view="synapse" id={id} />}>
        <Form class="row" onSubmit={({ name = "" }) => location.assign(hashOf("synapse", id, name))}>
          <input
            name="name"
            aria-label="A document's name"
            placeholder="A new document's name"
            required
            autocomplete="off"
          />
          <button type="submit">Open</button>
        </Form>
      </Head>
      <Problem of={documents.problem} />
      <div class="card">
        <Table
          items={documents.value}
          empty="There are no documents here yet."
          keyOf={({ documentId }) => documentId}
          columns={{
            Document: ({ documentId }) => (
              <a href={hashOf("synapse", id, documentId)}>
                <Text of={documentId} />
              </a>
            ),
            Schemas: ({ metadata }) => (
              <span class="quiet">
                <Text
                  of={
                    metadata?.roots.flatMap(({ name, jsonSchema }) => (jsonSchema ? name : [])).join(", ") ||
                    "no schema"
                  }
                />
              </span>
            ),
          }}
        />
      </div>
    </>
  );
}

function DocumentView({ id, documentId }: { readonly id: string; readonly documentId: string }): VNode {
  const { client } = useSession();
  const [json, setJson] = useState<Json>();
  const [editing, edit] = useState<Editing>();
  const [toConfirm, remove] = useState<Location>();
  const { run, problem } = useAction();
  const broken = useStream(
    async (signal, isUp) => {
      for await (const { value } of await client.documents.watch(id, documentId, ["$"], { signal })) {
        setJson(value);
        isUp();
      }
    },
    [id, documentId],
  );
  function close(): void {
    edit(undefined);
    remove(undefined);
    void run(async () => {});
  }
  // The node writes only what differs, and refuses what breaks a schema.
  const save = ({ location, value, isNew }: Editing, { name = "", text = "" }: Record<string, string>): Promise<void> =>
    run(async () => {
      const now = location.reduce<Json | undefined>(childOf, json);
      const path = pathOf(isNew ? [...location, Array.isArray(now) ? now.length : name] : location);
      if (isNew && childOf(now, name) !== undefined) throw new Error("That name is taken.");
      const written = !isNew && typeof value === "string" ? JSON.stringify(text.replaceAll("\r\n", "\n")) : text;
      await client.service(SyncAPI).writeSynapsePath({ synapseId: id, documentId, path, json: written });
      close();
    });
  const isText = editing && !editing.isNew && typeof editing.value === "string";
  return (
    <>
      <Head title={<Breadcrumbs view="synapse" id={id} names={[documentId]} />}>
        {json && !broken && <Badge tone="good">live</Badge>}
        <Button main onClick={() => edit({ location: [], value: {}, isNew: true })}>
          Add a root
        </Button>
      </Head>
      <Problem of={broken} />
      <div class="card">
        {json && Object.keys(json).length > 0 ? (
          <div class="tree mono">
            <Children value={json} location={[]} editor={{ edit, remove }} />
          </div>
        ) : (
          <p class="empty">{json ? "This document is empty." : "Loading…"}</p>
        )}
      </div>
      {editing && (
        <Dialog
          title={
            <>
              {editing.isNew ? "Add to " : "Edit "}
              <code>
                <Text of={pathOf(editing.location)} />
              </code>
            </>
          }
          submit="Save"
          problem={problem}
          onSubmit={(fields) => save(editing, fields)}
          onClose={close}
        >
          {editing.isNew && !Array.isArray(editing.value) && (
            <input name="name" aria-label="Name" placeholder="Name" required autocomplete="off" />
          )}
          <textarea
            class="mono"
            name="text"
            rows={isText ? 5 : 3}
            aria-label={isText ? "Text" : "Value, as JSON"}
            placeholder={isText ? "" : 'JSON, such as "text", 42, [] or {}'}
            defaultValue={editing.isNew ? "" : isText ? (editing.value as string) : JSON.stringify(editing.value)}
          />
        </Dialog>
      )}
      {toConfirm && (
        <Dialog
          title={
            <>
              Delete{" "}
              <code>
                <Text of={pathOf(toConfirm)} />
              </code>
              ?
            </>
          }
          submit="Delete"
          problem={problem}
          onSubmit={() => run(() => client.documents.delete(id, documentId, pathOf(toConfirm)).then(close))}
          onClose={close}
        />
      )}
    </>
  );
}

interface Branch {
  readonly value: Json;
  readonly location: Location;
  readonly editor: Editor;
}

function Children({ value, location, editor }: Branch): VNode {
  const [shown, setShown] = useState(pageSize);
  const keys = Array.isArray(value) ? [...value.keys()] : Object.keys(value ?? {}).sort();
  const items = keys
    .slice(0, shown)
    .map((key) => <Item key={key} value={childOf(value, key) as Json} location={[...location, key]} editor={editor} />);
  const more = keys.length > shown && (
    <li>
      <Button onClick={() => setShown(shown + pageSize)}>Show more of the other {keys.length - shown}</Button>
    </li>
  );
  return (
    <ul>
      {items}
      {more}
    </ul>
  );
}

function Item({ value, location, editor }: Branch): VNode {
  const [isOpen, setOpen] = useState(location.length < 4);
  const isBranch = typeof value === "object" && value !== null;
  const path = pathOf(location);
  const name = <Text key="name" of={String(location.at(-1))} />;
  const text = isBranch ? "" : JSON.stringify(value);
  return (
    <li>
      <div class="leaf">
        {isBranch ? (
          <button type="button" class="fold" aria-expanded={isOpen} onClick={() => setOpen(!isOpen)}>
            {isOpen ? "▾" : "▸"} {name}{" "}
            <span class="quiet">
              {Array.isArray(value) ? `[${value.length}]` : `{${Object.keys(value ?? {}).length}}`}
            </span>
          </button>
        ) : (
          <span>
            {name}:{" "}
            <span class="value">
              <Text of={text.length > maxChars ? `${text.slice(0, maxChars)}…` : text} />
            </span>
          </span>
        )}
        <span class="row">
          <Button
            label={`${isBranch ? "Add to" : "Edit"} ${path}`}
            onClick={() => editor.edit({ location, value, isNew: isBranch })}
          >
            {isBranch ? "Add" : "Edit"}
          </Button>
          <Button label={`Delete ${path}`} onClick={() => editor.remove(location)}>
            Delete
          </Button>
        </span>
      </div>
      {isBranch && isOpen && <Children value={value} location={location} editor={editor} />}
    </li>
  );
}
