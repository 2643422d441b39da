// Downloading and previewing a file.

import type { VNode } from "preact";
import { useEffect } from "preact/hooks";
import { collect } from "../../../../base/async/collect.js";
import { bytesText, printable } from "../../../../base/text.js";
import { type DownloadOptions, type VoltClient, WebAPI } from "../../../../client/browser/index.js";
import { Button, Dialog } from "../../actions.js";
import { Problem } from "../../components.js";
import { type Session, useLoaded, useSession } from "../../hooks.js";
import { saveFile } from "../../save-file.js";
import { nodeAddress } from "../../session.js";
import type { Entry } from "./entries.js";

const maxTextBytes = 256 * 1024;
const maxImageBytes = 32 * 2 ** 20;
/** No SVG, which can hold a script. */
const imageNames = /\.(png|jpe?g|gif|webp|avif|bmp)$/i;

async function blobOf(client: VoltClient, { address }: Entry, options: DownloadOptions = {}): Promise<Blob> {
  const blocks = await collect(client.files.download(address, options));
  return new Blob(blocks as Uint8Array<ArrayBuffer>[], { type: "application/octet-stream" });
}

/** By a link where there can be one, so that the browser streams it to disk. */
export async function download({ client, isDevice }: Session, entry: Entry): Promise<void> {
  if (isDevice) return saveFile(await blobOf(client, entry), entry.name);
  const { path } = await client.service(WebAPI).createLink({ ...entry.address, ttlSeconds: 60 });
  saveFile(`${nodeAddress}${path}?download`);
}

async function previewOf(
  client: VoltClient,
  entry: Entry,
  signal: AbortSignal,
): Promise<{ url?: string; text?: string }> {
  if (imageNames.test(entry.name) && entry.size <= maxImageBytes)
    return { url: URL.createObjectURL(await blobOf(client, entry, { signal })) };
  const start = await blobOf(client, entry, { signal, ...(entry.size > maxTextBytes && { length: maxTextBytes }) });
  try {
    const text = new TextDecoder("utf-8", { fatal: true }).decode(await start.arrayBuffer(), { stream: true });
    return text.includes("\0") ? {} : { text: text.replace(/[^\t\r\n]+/g, printable) };
  } catch {
    return {};
  }
}

export function PreviewDialog({ entry, onClose }: { readonly entry: Entry; onClose(): void }): VNode {
  const session = useSession();
  const { value: preview, problem } = useLoaded((signal) => previewOf(session.client, entry, signal), []);
  useEffect(() => () => preview?.url && URL.revokeObjectURL(preview.url), [preview]);
  const isCut = preview?.text !== undefined && entry.size > maxTextBytes;
  return (
    <Dialog wide title={entry.name} onClose={onClose}>
      <Problem of={problem} />
      {preview?.url ? (
        <img class="preview" src={preview.url} alt="Preview" />
      ) : preview?.text ? (
        <pre class="preview mono">{preview.text}</pre>
      ) : (
        !problem && (
          <p class="empty">
            {!preview ? "Loading…" : entry.size ? "There is no preview for this kind of file." : "This file is empty."}
          </p>
        )
      )}
      <div class="row">
        <span class="grow quiet">
          {isCut && `The first ${bytesText(maxTextBytes)} of `}
          {bytesText(entry.size)}
        </span>
        <Button onClick={() => download(session, entry)}>Download</Button>
      </div>
    </Dialog>
  );
}
