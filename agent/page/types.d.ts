// The page's own types. Only the type checker reads this file. What the agent
// sends is in replies.d.ts, which is generated from the agent's structs.

/** A path in a snapshot at a provider. */
interface Place {
  provider: string;
  snapshot: string;
  path: string;
}

/** A search by name, as the address and the agent's query both spell it. */
interface Search {
  /** If this is empty, nothing is searched for. */
  pattern: string;
  /** "true" searches all snapshots of the folder, and not only one. */
  everywhere: string;
}

/** The colour of a banner or a badge. Each is a class in style.css. */
type Tone = "good" | "warn" | "bad" | "plain";

/** What an element can hold. Falsy values are left out. */
type Child = Node | string | false | null | undefined;

/** A name and its value, for a list of facts. */
type Fact = [name: string, ...value: Child[]];

/** Gives what one section shows. */
type View = (
  state: import("./replies.js").PageState,
  query: URLSearchParams,
) => Promise<Child[]>;
