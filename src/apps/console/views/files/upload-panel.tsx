import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { Button } from "../../actions.js";
import { Text } from "../../components.js";
import { throttled } from "../../hooks.js";
import type { QueuedUpload, UploadQueue } from "../../uploads.js";
import { countOf } from "../../wording.js";

const paintMs = 100;

/** What is being uploaded, and what needs an answer. It is above every view. */
export function UploadPanel({ queue }: { readonly queue: UploadQueue }): VNode | null {
  const [, setRound] = useState(0);
  useEffect(() => {
    queue.onChange = throttled(paintMs, () => setRound((round) => round + 1));
    queue.onChange();
  }, [queue]);
  const inState = (...states: QueuedUpload["state"][]): QueuedUpload[] =>
    [...queue.items].filter(({ state }) => states.includes(state));
  const busy = inState("waiting", "sending");
  const taken = inState("taken");
  const failed = inState("failed");
  if (!queue.isUnfinished) return null;
  const group = (items: QueuedUpload[], title: string, verb: string, dismiss: string): VNode | false =>
    items.length > 0 && (
      <>
        <div class="row">
          <h2 class="grow">{title}</h2>
          <Button onClick={() => queue.resume(items)}>{items.length > 1 ? `${verb} all` : verb}</Button>
          <Button onClick={() => queue.drop(items)}>{items.length > 1 ? `${dismiss} all` : dismiss}</Button>
        </div>
        <div class="list stack">
          {items.map((item) => (
            <div class="row" key={item.key}>
              <span class="grow mono">
                <Text of={item.address.filePath} />{" "}
                {item.state === "failed" && (
                  <span class="bad">
                    <Text of={item.problem} />
                  </span>
                )}
              </span>
              {items.length > 1 && (
                <Button label={`${verb} ${item.address.filePath}`} onClick={() => queue.resume([item])}>
                  {verb}
                </Button>
              )}
            </div>
          ))}
        </div>
      </>
    );
  return (
    <section class="card stack" aria-label="Uploads">
      {busy.length > 0 && (
        <div class="row">
          <h2 class="grow">Uploading {countOf(busy.length, "file")}</h2>
          <Button onClick={() => queue.drop(busy)}>Stop</Button>
        </div>
      )}
      {inState("sending").map(({ key, address, file, sentBytes }) => (
        <div class="row" key={key}>
          <span class="grow mono">
            <Text of={address.filePath} />
          </span>
          <progress class="grow" value={sentBytes / (file.size || 1)} />
        </div>
      ))}
      {group(taken, "Replace what is there?", "Replace", "Skip")}
      {group(failed, "Not uploaded", "Retry", "Dismiss")}
    </section>
  );
}
