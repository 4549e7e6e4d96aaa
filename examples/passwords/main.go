// Passwords checks passwords against a list of leaked ones, in its own process. No password leaves it.
//
//	winnow pack -o leaked.pack leaked.txt --separator : --column 1 --error 0.1%
//	go run ./examples/passwords leaked.pack < candidates.txt
//
// Each line of the list is the SHA-1 of a password in hexadecimal capitals, then a colon and a count.
package main

import (
	"bufio"
	"crypto/sha1"
	"fmt"
	"log"
	"os"

	"winnow/packed"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 2 {
		log.Fatal("usage: passwords FILE < candidates")
	}
	leaked, err := packed.Open(os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	candidates := bufio.NewScanner(os.Stdin)
	for line := 1; candidates.Scan(); line++ {
		if mayBeLeaked(leaked, candidates.Bytes()) {
			fmt.Printf("%d: choose another\n", line)
		} else {
			fmt.Printf("%d: not in the list\n", line)
		}
	}
	if err := candidates.Err(); err != nil {
		log.Fatal(err)
	}
}

// mayBeLeaked spells the password as the list does, since a filter compares bytes.
func mayBeLeaked(leaked *packed.Filter, password []byte) bool {
	return leaked.MayContainString(fmt.Sprintf("%X", sha1.Sum(password)))
}
