import type { VNode } from "preact";
import { useState } from "preact/hooks";
import { childOf, type Json, type Location, pathOf } from "../../../base/json/values.js";
import { Button } from "../actions.js";
import { Text } from "../components.js";

export interface Editor {
  edit(location: Location, value: Json): void;
  add(location: Location, value: Json): void;
  remove(location: Location): void;
}

const pageSize = 100;
const maxChars = 500;

interface Branch {
  readonly value: Json;
  readonly location: Location;
  /** Undefined for one who may only read. */
  readonly editor: Editor | undefined;
}

export function JsonTree({ value, location, editor }: Branch): VNode {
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
        {editor && (
          <span class="row">
            <Button
              label={`${isBranch ? "Add to" : "Edit"} ${path}`}
              onClick={() => (isBranch ? editor.add(location, value) : editor.edit(location, value))}
            >
              {isBranch ? "Add" : "Edit"}
            </Button>
            <Button label={`Delete ${path}`} onClick={() => editor.remove(location)}>
              Delete
            </Button>
          </span>
        )}
      </div>
      {isBranch && isOpen && <JsonTree value={value} location={location} editor={editor} />}
    </li>
  );
}
