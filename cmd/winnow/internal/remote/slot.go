package remote

import (
	"crypto/rand"
	"strings"
	"sync"

	"winnow/internal/slots"
)

func slotOf(key string) int { return int(slots.Of([]byte(key))) }

// TagLength is the length of what Tag returns.
const TagLength = 4

// Tag returns a word of letters and digits that lies in a slot.
func Tag(slot int) string { return tags()[slot] }

var tags = sync.OnceValue(func() *[slots.Count]string {
	const alphabet = "abcdefghijklmnopqrstuvwxyz0123456789"
	var tags [slots.Count]string
	for n, missing := 0, slots.Count; missing > 0; n++ {
		var word [TagLength]byte
		for i, rest := 0, n; i < TagLength; i, rest = i+1, rest/len(alphabet) {
			word[i] = alphabet[rest%len(alphabet)]
		}
		if slot := slotOf(string(word[:])); tags[slot] == "" {
			tags[slot] = string(word[:])
			missing--
		}
	}
	return &tags
})

// TemporaryTail is how many bytes follow the infix in a TemporaryName.
const TemporaryTail = 12

// TemporaryName returns a new name for a key that will be renamed to key. It starts with key and
// infix, so that the same template and the same patterns of a user's apply, and it lies in the key's slot.
// The infix must have no braces.
func TemporaryName(key, infix string) string {
	name := key + infix + rand.Text()[:TemporaryTail-TagLength]
	// The checksum is linear: a tail in place of zeros changes the slot by the tail's own slot.
	// If the key has a tag, there is nothing to change, and the tail does not count.
	difference := slotOf(name+strings.Repeat("\x00", TagLength)) ^ slotOf(key)
	return name + Tag(difference)
}
