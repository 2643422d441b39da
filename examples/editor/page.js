import { discover, join, VoltClient } from "voltmesh/browser";
import * as Y from "yjs";

const link = new URLSearchParams(location.hash.slice(1));
const [area, status] = [document.querySelector("textarea"), document.querySelector("p")];
const doc = new Y.Doc({ guid: "today" });
const text = doc.getText("text");

const volt = await discover(link.get("node"));
const { config } = await join({ client_name: "editor", volt }, { code: link.get("code") });
const provider = await new VoltClient(config).documents.provide("@pad", doc, {
  onStatus: (state) => status.replaceChildren(state),
});

/** The one stretch in which two texts differ. */
function difference(before, after) {
  const [old, next] = [[...before], [...after]];
  let [start, end] = [0, 0];
  while (start < Math.min(old.length, next.length) && old[start] === next[start]) start++;
  while (end < Math.min(old.length, next.length) - start && old.at(-1 - end) === next.at(-1 - end)) end++;
  const middle = (chars) => chars.slice(start, chars.length - end).join("");
  return { at: old.slice(0, start).join("").length, removed: middle(old).length, added: middle(next) };
}

area.addEventListener("input", () => {
  const { at, removed, added } = difference(text.toString(), area.value);
  doc.transact(() => {
    text.delete(at, removed);
    text.insert(at, added);
  });
});

// "preserve" keeps the cursor where it was.
function show() {
  const { at, removed, added } = difference(area.value, text.toString());
  if (removed || added) area.setRangeText(added, at, at + removed, "preserve");
}
text.observe(show);
await provider.synced();
show();
area.disabled = false;
