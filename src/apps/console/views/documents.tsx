import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { collect } from "../../../base/async/collect.js";
import { hasCode } from "../../../base/errors.js";
import { childOf, type Json, type Location, pathOf } from "../../../base/json/values.js";
import { Code, DocumentAPI, SyncAPI } from "../../../client/browser/index.js";
import { Button, Dialog, Form, useDialog } from "../actions.js";
import { Badge, Field, Head, Problem, Table, Text } from "../components.js";
import { useLoaded, useRight, useSession, useStream } from "../hooks.js";
import { hashOf } from "../route.js";
import { Breadcrumbs } from "./breadcrumbs.js";
import { type Editor, JsonTree } from "./json-tree.js";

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
  const mayEdit = useRight(id, "volt:database-write");
  const documents = useLoaded(
    (signal) => collect(client.service(DocumentAPI).listDocuments({ synapseId: id }, { signal })),
    [id],
    { everyMs: 5000 },
  );
  return (
    <>
      <Head title={<Breadcrumbs view="synapse" id={id} />}>
        {mayEdit && (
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
        )}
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
  const { client, isOnline } = useSession();
  const [json, setJson] = useState<Json>();
  const [dialog, open] = useDialog();
  const mayEdit = useRight(id, "volt:database-write", `volt:resource-sync-document-id|${documentId}`);
  const broken = useStream(
    async (signal, isUp) => {
      for await (const { value } of await client.documents.watch(id, documentId, ["$"], { signal })) {
        setJson(value);
        isUp();
      }
    },
    [id, documentId],
  );

  /** The node writes only what differs, and refuses what breaks a schema. `json` is the document as it was when the dialog opened. */
  async function write(location: Location, change: { json: string } | { delete: true }): Promise<void> {
    // An index may name another element by now, so the outermost element must be as it was seen.
    const depth = location.findIndex((key) => typeof key === "number");
    const guarded = depth < 0 ? location : location.slice(0, depth + 1);
    const condition = {
      ifPath: pathOf(guarded),
      ifJson: JSON.stringify(guarded.reduce<Json | undefined>(childOf, json)),
    };
    await client
      .service(SyncAPI)
      .writeSynapsePath({ synapseId: id, documentId, path: pathOf(location), ...change, ...condition })
      .catch((error: unknown) => {
        throw hasCode(error, Code.Aborted)
          ? new Error(
              "Someone has changed this part of the document meanwhile, so nothing was done. Cancel, and look again.",
            )
          : error;
      });
  }
  const editor: Editor = {
    edit(location, value) {
      const isText = typeof value === "string";
      const save = ({ text = "" }: Record<string, string>): Promise<void> =>
        write(location, { json: isText ? JSON.stringify(text.replaceAll("\r\n", "\n")) : text });
      open((onClose) => (
        <Dialog title={`Edit ${pathOf(location)}`} submit="Save" onSubmit={save} onClose={onClose}>
          <textarea
            class="mono"
            name="text"
            rows={isText ? 5 : 3}
            aria-label={isText ? "Text" : "Value, as JSON"}
            defaultValue={isText ? value : JSON.stringify(value)}
          />
        </Dialog>
      ));
    },
    add(location, value) {
      async function save({ name = "", text = "" }: Record<string, string>): Promise<void> {
        if (!Array.isArray(value) && childOf(value, name) !== undefined) throw new Error("That name is taken.");
        await write([...location, Array.isArray(value) ? value.length : name], { json: text });
      }
      open((onClose) => (
        <Dialog title={`Add to ${pathOf(location)}`} submit="Save" onSubmit={save} onClose={onClose}>
          {!Array.isArray(value) && <Field label="Name" name="name" required />}
          <textarea
            class="mono"
            name="text"
            rows={3}
            aria-label="Value, as JSON"
            placeholder={'JSON, such as "text", 42, [] or {}'}
          />
        </Dialog>
      ));
    },
    remove: (location) =>
      open((onClose) => (
        <Dialog
          title={`Delete ${pathOf(location)}?`}
          submit="Delete"
          onSubmit={() => write(location, { delete: true })}
          onClose={onClose}
        >
          <p class="mono quiet">
            <Text of={JSON.stringify(location.reduce<Json | undefined>(childOf, json)).slice(0, 200)} />
          </p>
        </Dialog>
      )),
  };
  return (
    <>
      <Head title={<Breadcrumbs view="synapse" id={id} names={[documentId]} />}>
        {json && !broken && isOnline && <Badge tone="good">live</Badge>}
        {mayEdit && json && (
          <Button main onClick={() => editor.add([], json)}>
            Add a root
          </Button>
        )}
      </Head>
      <Problem of={broken} />
      {!broken && (
        <div class="card">
          {json && Object.keys(json).length > 0 ? (
            <div class="tree mono">
              <JsonTree value={json} location={[]} editor={mayEdit ? editor : undefined} />
            </div>
          ) : (
            <p class="empty">{json ? "This document is empty." : "Loading…"}</p>
          )}
        </div>
      )}
      {dialog}
    </>
  );
}
