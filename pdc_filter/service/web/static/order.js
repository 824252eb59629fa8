// A list that sorts itself every second must hold still while someone is about to choose from it.

export class Order {
  #keys = [];
  #hasMouse = false;
  #list;
  #keyOf;

  constructor(list, keyOf) {
    this.#list = list;
    this.#keyOf = keyOf;
    // Not CSS's :hover, which stays on after a tap.
    list.onpointerenter = (event) => (this.#hasMouse = event.pointerType === "mouse");
    list.onpointerleave = () => (this.#hasMouse = false);
  }

  /** The items as they are given; or, under the mouse or the keyboard's focus, as they were, with new ones last. */
  of(items) {
    if (this.#hasMouse || this.#list.querySelector(":focus-visible")) {
      const places = new Map(this.#keys.map((key, place) => [key, place]));
      const placeOf = (item) => places.get(this.#keyOf(item)) ?? places.size;
      items = [...items].sort((a, b) => placeOf(a) - placeOf(b));
    }
    this.#keys = items.map(this.#keyOf);
    return items;
  }
}
