// Command porcupine gives a second opinion on a history of strictly serializable transactions.
//
// It reads the history as JSON from standard input, and prints "sound" or "unsound". If it cannot
// tell which in time, it fails.
package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/anishathalye/porcupine"
)

func main() {
	timeout := flag.Duration("timeout", time.Minute, "how long to search")
	flag.Parse()
	log.SetFlags(0)

	var history History
	decoder := json.NewDecoder(os.Stdin)
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&history); err != nil {
		log.Fatalf("cannot read the history: %v", err)
	}
	switch porcupine.CheckOperationsTimeout(model, history.operations(), *timeout) {
	case porcupine.Ok:
		fmt.Println("sound")
	case porcupine.Illegal:
		fmt.Println("unsound")
	default:
		log.Fatalf("no verdict within %v", *timeout)
	}
}
