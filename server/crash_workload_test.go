package server

import (
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"strings"

	"github.com/tidwall/redcon"
)

// A workload makes random requests of every kind that changes a key. The first
// letter of a key says which type it should have, so that most requests succeed.
type workload struct {
	rng    *rand.Rand
	chunks [][]string // LOADCHUNK commands still to send
	big    bool       // it also adds to a filter that a snapshot writes in several steps
}

// In a request, %f and its like are keys, %i is an item, %I is many, and %n is a number.
var (
	setUpRequests = []string{
		"BF.RESERVE %b 0.01 8", "BF.RESERVE %B 0.001 3000", "BF.RESERVE %w 0.01 1500 WINDOW 4", "CF.RESERVE %c 8", "CF.RESERVE %C 2500",
		"CF.RESERVE %k 500 KIND BLOOM", "CMS.INITBYDIM %m 150 2", "TOPK.RESERVE %t 3 8 2 0.9", "TDIGEST.CREATE %d COMPRESSION 10",
		"SAMPLE.RESERVE %u 20", "CMS.INITBYDIM %M 40 2 WINDOW 2", "TOPK.RESERVE %T 3 8 2 0.9 WINDOW 2",
	}
	addRequests = []string{
		"BF.INSERT %b CAPACITY 8 ITEMS %I", "BF.INSERT %B CAPACITY 3000 ERROR 0.001 ITEMS %I", "BF.ADD %b %i",
		"BF.INSERT %w CAPACITY 1500 WINDOW 4 ITEMS %I", "BF.INSERT %w CAPACITY 4 WINDOW 2 ITEMS %I",
		"CF.INSERT %c CAPACITY 8 ITEMS %I same same same", "CF.INSERT %C CAPACITY 2500 ITEMS %I same same same", "CF.ADDNX %c %i",
		"CF.INSERT %k CAPACITY 500 KIND BLOOM ITEMS %I same", "CF.DEL %c same", "CF.DEL %C same", "CF.DEL %k same", "CF.DEL %c %i",
		"CMS.INCRBY %m %i %n %i 1", "TOPK.ADD %t %I", "TOPK.INCRBY %t %i %n", "PFADD %h %I", "PFADD %h" + strings.Repeat(" %I", 150),
		"TDIGEST.ADD %d %I", "BF.MADD %r %I", "CF.INSERT %s ITEMS %I same", "CF.DEL %s same",
		"SAMPLE.ADD %u %I", "SAMPLE.ADD %u" + strings.Repeat(" %I", 50), "CMS.INCRBY %M %i %n %i 1", "TOPK.ADD %T %I",
	}
	keyRequests = []string{
		"BF.MERGE %b %b %b", "BF.MERGE %B %B", "CMS.MERGE %m 2 %m %m WEIGHTS 1 2", "PFMERGE %h %h", "TDIGEST.MERGE %d 1 %d",
		"CMS.MERGE %M 2 %M %M WEIGHTS 1 2", "SAMPLE.MERGE %u %u", "TDIGEST.RESET %d", "CF.COMPACT %c", "BF.CLEAR %B", "BF.CLEAR %w", "CF.CLEAR %C", "DEL %x",
		"RENAME %x %x", "RENAME %x %x", "COPY %x %x REPLACE", "COPY %x %x REPLACE", "COPY %x %x DB 1 REPLACE",
		"PEXPIRE %x %n0", "PEXPIRE %x %n0", "PEXPIRE %x %n000", "PERSIST %x", "BF.INSERT %b PX %n0 CAPACITY 8 ITEMS %i",
	}
	// Chains that chance would seldom make: a compaction that moves entries, and merges that grow their destination.
	rareRequests = []string{
		"DEL c0;CF.INSERT c0 CAPACITY 4 ITEMS 1 2 3 4 5 6;CF.DEL c0 1;CF.DEL c0 2;CF.DEL c0 3;CF.COMPACT c0;CF.COMPACT %k;CF.COMPACT %s",
		"DEL b1;BF.INSERT b0 CAPACITY 8 ITEMS %I %I;BF.MERGE b1 b0",
		"PFADD h1 %i;PFADD h0" + strings.Repeat(" %I", 150) + ";PFMERGE h1 h0",
	}
	flushRequests = []string{"FLUSHDB", "FLUSHALL", "MULTI;SELECT 1;FLUSHDB;SELECT 0;EXEC"}

	// Dumps of RedisBloom 8.8: a command, a key, and an iterator and a chunk in hexadecimal for each step.
	importedDumps = [][]string{
		{"BF.LOADCHUNK", "%r",
			"1", "02000000000000000100000005000000020000002000000000000000000100000000000002000000000000007b14ae47e17a743fe9862fb2350e264008000000140000000000000000",
			"33", "0000200200000008008000100000800024000000002100080042000008800200"},
		{"CF.LOADCHUNK", "%s",
			"1", "0300000000000000080000000000000000000000000000000100000000000000020014000100",
			"17", "0000000057570000000000000000eb00"},
	}
)

const keyLetters = "bBwcCkmMtThdrsu"

func (w *workload) pick(list []string) string { return list[w.rng.IntN(len(list))] }

// expand returns the commands of a request. All its %x keys have one type.
func (w *workload) expand(request string) (commands [][]string) {
	request = strings.ReplaceAll(request, "%x", "%"+w.pick(strings.Split(keyLetters, "")))
	for command := range strings.SplitSeq(request, ";") {
		var args []string
		for _, word := range strings.Fields(command) {
			args = append(args, w.expandWord(word)...)
		}
		commands = append(commands, args)
	}
	return commands
}

func (w *workload) expandWord(word string) (words []string) {
	switch {
	case word[0] != '%':
		return []string{word}
	case word[1] == 'i' || word[1] == 'n':
		return []string{fmt.Sprint(1+w.rng.IntN(300)) + word[2:]}
	case word[1] != 'I':
		return []string{word[1:] + fmt.Sprint(w.rng.IntN(2))}
	}
	for range 1 + w.rng.IntN(40) {
		words = append(words, fmt.Sprint(w.rng.IntN(3000)))
	}
	return words
}

// next may use query to read a dump.
func (w *workload) next(query func(args ...string) redcon.RESP) [][]string {
	switch n := w.rng.IntN(100); {
	case n < 15 && len(w.chunks) > 0:
		chunk := w.chunks[0]
		w.chunks = w.chunks[1:]
		return [][]string{chunk}
	case n < 15:
		return w.startDump(query)
	case n < 16:
		return w.expand(w.pick(flushRequests))
	case n < 20:
		return w.expand("MULTI;" + w.pick(rareRequests) + ";EXEC")
	case n < 30:
		return w.expand(w.pick(setUpRequests))
	case n < 40:
		return w.expand("MULTI;" + w.pick(addRequests) + ";" + w.pick(keyRequests) + ";" + w.pick(addRequests) + ";EXEC")
	case n < 60:
		return w.expand(w.pick(keyRequests))
	case n < 75 && w.big:
		return w.expand("BF.INSERT big CAPACITY 400000 ITEMS %I")
	}
	return w.expand(w.pick(addRequests))
}

// startDump queues the chunks of a dump, and returns the request that makes way for them.
func (w *workload) startDump(query func(args ...string) redcon.RESP) [][]string {
	if w.rng.IntN(2) == 0 {
		dump := importedDumps[w.rng.IntN(len(importedDumps))]
		key := w.expandWord(dump[1])[0]
		for rest := dump[2:]; len(rest) > 0; rest = rest[2:] {
			data, _ := hex.DecodeString(rest[1])
			w.chunks = append(w.chunks, []string{dump[0], key, rest[0], string(data)})
		}
		return [][]string{{"DEL", key}}
	}
	family, letter, _ := strings.Cut(w.pick([]string{"BF b", "BF B", "BF w", "CF c", "CF C", "CF k"}), " ")
	for iterator := "0"; ; {
		var step []string
		query(family+".SCANDUMP", letter+"0", iterator).ForEach(func(r redcon.RESP) bool { step = append(step, r.String()); return true })
		if len(step) < 2 || step[0] == "0" {
			return [][]string{{"DEL", letter + "1"}}
		}
		iterator, w.chunks = step[0], append(w.chunks, []string{family + ".LOADCHUNK", letter + "1", step[0], step[1]})
	}
}
